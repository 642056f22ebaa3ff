"""The files of a TChain that was saved in a ROOT file."""

from taubr.errors import TaubrError, quote_names
from taubr.reading.rootfile import RootFile
from taubr.reading.storage.opening import explain_read_errors
from taubr.reading.trees.headers import ChainedFile
from taubr.reading.trees.uproot_reader import read_chain


def chained_files(file: RootFile, tree: str | None) -> list[ChainedFile] | None:
    """Return the files of the chain that a file holds, or None if the file is to be read as it is.

    Args:
        file: A file that may hold chains.
        tree: The config's `tree`. It may name a tree of this file, a chain, or the tree in the chain's files. Without
            it, a chain is followed only if the file has no tree.

    Raises:
        TaubrError: The chain is ambiguous or empty, has settings of its own, or does not fit `tree`.
    """
    name = _choose_chain(file, tree)
    if name is None:
        return None

    with explain_read_errors(file.location):
        if file.fast_reader is None:
            chain = read_chain(file, name)
        else:
            chain = file.fast_reader.read_chain(file.key(name), file.storage)

    if chain.has_own_settings:
        raise TaubrError(
            f"the chain {name!r} of {file.location} has a weight, aliases or friends of its own. List its files, and "
            "give those as `weight`, `define` or `friends`."
        )
    if not chain.files:
        raise TaubrError(f"the chain {name!r} of {file.location} has no files. Add them, and write it again.")
    chained_trees = [chained.tree.strip("/") for chained in chain.files]
    if tree and tree.strip("/") not in (name, *chained_trees):
        raise TaubrError(f"{file.location} holds the chain {name!r}, not {tree!r}. Leave `tree` out.")
    return chain.files


def _choose_chain(file: RootFile, tree: str | None) -> str | None:
    """Return the name of the chain to follow, or None if there is none or a tree is meant."""
    chains = [name for name, class_name in file.classes.items() if class_name == "TChain"]
    if not chains:
        return None

    if tree is None:
        if file.trees():
            return None
    elif tree.strip("/") in file.trees():
        return None
    elif tree.strip("/") in chains:
        return tree.strip("/")

    if len(chains) > 1:
        raise TaubrError(f"{file.location} has several chains: {quote_names(chains)}. Choose one with `tree`.")
    return chains[0]
