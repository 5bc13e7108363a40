from hypothesis import given, settings
from hypothesis import strategies as st

from flightsw.packets.curves import Product
from flightsw.relay.bundles import Bundle, Purpose, receipt_for, receipted
from flightsw.relay.routing import Contact, Contacts, earliest_route
from flightsw.relay.store import Store

NODES = st.integers(0, 5)
CONTACTS = st.builds(
    lambda start, length, *rest: Contact(start, start + length, *rest),
    st.integers(0, 100),
    st.integers(1, 60),
    NODES,
    NODES,
    st.sampled_from([1e5, 1e6]),
    st.integers(0, 20),
)


def by_brute_force(contacts, node, now, visited=()):
    if node >= 4:
        return now
    arrivals = [
        by_brute_force(
            contacts,
            each.receiver,
            max(now, each.start) + each.duration(2) + each.delay,
            (*visited, node),
        )
        for each in contacts
        if each.sender == node
        and each.receiver not in visited
        and max(now, each.start) + each.duration(2) <= each.stop
    ]
    return min((each for each in arrivals if each is not None), default=None)


@settings(max_examples=300)
@given(st.lists(CONTACTS, min_size=6, max_size=20))
def test_routes_arrive_as_early_as_brute_force(contacts):
    found = earliest_route(Contacts(contacts), 0, {4, 5}, 10, 2)
    assert (found and found[0]) == by_brute_force(contacts, 0, 10)
    if found:
        assert by_brute_force(found[1], 0, 10) == found[0]


@given(st.sets(st.tuples(st.integers(0, 3), st.integers(1, 40))))
def test_a_receipt_names_exactly_what_arrived(keys):
    assert {key for origin in range(4) for key in receipted(receipt_for(keys), origin)} == keys


@given(st.lists(st.tuples(st.sampled_from(Product), st.integers(1, 60)), max_size=30))
def test_the_store_is_bounded_keeps_priorities_and_accounts_for_all(packets):
    store, lost = Store(150), []
    bundles = [
        Bundle(Purpose.DOWNLINK, 0, serial, bytes(size), product)
        for serial, (product, size) in enumerate(packets)
    ]
    for bundle in bundles:
        victims = store.add(bundle)
        assert all(
            bundles[serial].product > bundle.product or serial == bundle.serial
            for _, serial in victims
        )
        lost += victims
    assert store.high_water_bytes <= 150
    order = []
    while bundle := store.peek():
        order.append(bundle)
        store.remove(bundle.key)
    assert order == sorted(
        (each for each in bundles if each.key not in lost), key=lambda each: each.product
    )
    assert store.used_bytes == 0
