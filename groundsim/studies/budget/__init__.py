"""`grbnet budget`: does every burst reach the ground in time, and what breaks first?"""
