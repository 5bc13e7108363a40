"""`grbnet survey`: how well a constellation localises, over the whole sky."""
