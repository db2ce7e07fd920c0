"""Functions that compile at once. They are in a file, so that they can be cached."""


def successor(number):
    return number + 1


def double(number):
    return 2 * number
