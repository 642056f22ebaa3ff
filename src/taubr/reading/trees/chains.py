"""The files of a TChain that was saved in a ROOT file."""

from taubr.errors import TaubrError, listed
from taubr.reading.fast.outlines import enter_tree, read_additions
from taubr.reading.rootfile import RootFile
from taubr.reading.storage.opening import reading


def chained_files(file: RootFile, tree: str | None) -> list[tuple[str, str]] | None:
    """Each file, as the chain names it, and its tree. None unless `tree` means a chain, or the file has only those."""
    chains = [name for name, kind in file.classes.items() if kind == "TChain"]
    if not chains or (tree or "").strip("/") in file.trees() or (tree is None and file.trees()):
        return None
    name = tree.strip("/") if tree and tree.strip("/") in chains else chains[0]
    if len(chains) > 1 and name != (tree or "").strip("/"):
        raise TaubrError(f"{file.location} has several chains: {listed(chains)}. Choose one with `tree`.")
    with reading(file.location):
        stream = file.record(name)
        stream.enter()
        _, after_tree = stream.at(stream.position).enter()
        _, weight = enter_tree(stream)
        stream.skip()
        aliases, _, friends = read_additions(stream)
        stream.position = after_tree
        slots, _, has_offsets = stream.numbers(">ii?")
        stream.position += 8 * slots * has_offsets
        elements = [stream.at(item.start).named() for item in stream.array()]
    if weight != 1 or aliases or friends:
        raise TaubrError(
            f"the chain {name!r} of {file.location} has a weight, aliases or friends of its own. List its files, and "
            "give those as `weight`, `define` or `friends`."
        )
    if not elements:
        raise TaubrError(f"the chain {name!r} of {file.location} has no files. Add them, and write it again.")
    if tree and tree.strip("/") not in (name, *(own.strip("/") for own, _ in elements)):
        raise TaubrError(f"{file.location} holds the chain {name!r}, not {tree!r}. Leave `tree` out.")
    return [(path, own) for own, path in elements]
