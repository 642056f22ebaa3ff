"""ROOT files of trees, histograms and parameters, written without ROOT."""

import struct

import hist
import numpy as np
import uproot

_BYTE_COUNT_FLAG = 0x40000000
_TOBJECT = struct.pack(">HII", 1, 0, 0x03000000)


def write_file(path, objects, tree_weight=1.0):
    """Write each dict of arrays as a TTree, each float as a TParameter, and anything else as it is."""
    with uproot.recreate(path, compression=None) as file:
        for name, content in objects.items():
            if isinstance(content, dict):
                types = {branch: _branch_type(values) for branch, values in content.items()}
                tree = file.mktree(name, types, initial_basket_capacity=2)
                tree._cascading._metadata["fWeight"] = tree_weight  # uproot has no public TTree::SetWeight
                tree.extend(content)
            elif isinstance(content, float):
                file[name] = Parameter.holding(content)
            else:
                file[name] = content


def _branch_type(values):
    return values.dtype if isinstance(values, np.ndarray) else values.type.content


def histogram(weights, *codes, bins):
    """Return a histogram with squared weights, and an axis of `bins` whole numbers for each array of codes."""
    axes = [hist.axis.Regular(bins, 0, bins) for _ in codes]
    return hist.Hist(*axes, storage=hist.storage.Weight()).fill(*codes, weight=weights)


def _string(text):
    return bytes([len(text)]) + text.encode()


def _versioned(version, body):
    return struct.pack(">IH", (len(body) + 2) | _BYTE_COUNT_FLAG, version) + body


def _with_class(class_name, body):
    tagged = b"\xff\xff\xff\xff" + class_name.encode() + b"\0" + body
    return struct.pack(">I", len(tagged) | _BYTE_COUNT_FLAG) + tagged


def _named(name):
    return _versioned(1, _TOBJECT + _string(name) + _string(""))


def _member(name, type_code, size, type_name):
    return _versioned(4, _named(name) + struct.pack(">9i", type_code, size, *[0] * 7) + _string(type_name))


def _parameter_streamer():
    """Return the TStreamerInfo that tells a reader the members of a TParameter<double>."""
    members = _with_class("TStreamerBase", _versioned(3, _member("TObject", 66, 0, "BASE") + struct.pack(">i", 1)))
    members += _with_class("TStreamerString", _versioned(2, _member("fName", 65, 24, "TString")))
    members += _with_class("TStreamerBasicType", _versioned(2, _member("fVal", 8, 8, "double")))
    array = _with_class("TObjArray", _versioned(3, _TOBJECT + _string("") + struct.pack(">ii", 3, 0) + members))
    info = _versioned(9, _named("TParameter<double>") + struct.pack(">Ii", 0, 2) + array)
    return _with_class("TStreamerInfo", info) + b"\0"


class Parameter(uproot.model.Model):
    """A TParameter<double> that uproot can write."""

    classname = "TParameter<double>"
    fTitle = ""
    class_rawstreamers = ((None, _parameter_streamer(), classname, 2),)

    @classmethod
    def holding(cls, value):
        """Return a parameter with this value."""
        parameter = cls.empty()
        parameter.value = value
        return parameter

    def to_writable(self):
        return self

    def serialize(self, name):
        """Return the object's bytes in a file."""
        return _versioned(2, _TOBJECT + _string(name) + struct.pack(">d", self.value))
