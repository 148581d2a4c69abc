import pickle
import zipfile

import pytest
from support import SMALL_FEEDER

import voltvar
from voltvar.inputs.opendss.foreign import foreign_kind

CIM = (
    '<?xml version="1.0"?>\n<rdf:RDF xmlns:cim="http://iec.ch/TC57/CIM100#">\n'
    '<cim:ACLineSegment rdf:ID="a"/></rdf:RDF>'
)
CYME = "[GENERAL]\r\nDATE=May 1, 2024\r\nCYME_VERSION=9.0\r\n\r\n[SI]\r\n"
MODELS = {
    "CYME": CYME.encode(),
    "a CYME": "[NODE]\nFORMAT_NODE=NodeID,CoordX,CoordY\n1,0,0\n".encode("utf-16"),
    "CYME model": b'\xef\xbb\xbf<?xml version="1.0"?>\n<Cyme>\n<Networks/></Cyme>',
    "Synergi's": b"\x00\x01\x00\x00Standard Jet DB\x00" + bytes(200),
    "Synergi model": b"SectionId,FeederId,FromNodeId,ToNodeId\ns1,f1,n1,n2\n",
    "CIM": CIM.encode(),
    "GridLAB-D": b"// new circuit breaker\n#set x=1\nobject node:1\n{\n  phases ABC;\n}\n",
}


@pytest.mark.parametrize("tool", MODELS)
def test_another_tools_model_is_known_by_its_content(tmp_path, tool):
    (tmp_path / "model.dss").write_bytes(MODELS[tool])
    with pytest.raises(voltvar.InputError, match=rf"model.dss: .*{tool}.*feeder.reference.*check"):
        voltvar.init(tmp_path / "study", feeder=tmp_path / "model.dss")
    assert not (tmp_path / "study").exists()


def test_so_is_one_in_a_folder_or_an_archive(tmp_path):
    with zipfile.ZipFile(tmp_path / "grid.zip", "w") as archive:
        archive.writestr("readme.txt", "A grid")
        archive.writestr("grid_EQ.xml", CIM)
    (tmp_path / "export").mkdir()
    (tmp_path / "export" / "network.txt").write_text(CYME)
    assert [foreign_kind(tmp_path / name) for name in ("grid.zip", "export")] == ["cim", "cyme"]


def test_a_pickle_is_not_opened(tmp_path):
    (tmp_path / "net.p").write_bytes(pickle.dumps({"bus": {}}, protocol=2))
    with pytest.raises(voltvar.InputError, match="to_json"):
        voltvar.init(tmp_path / "study", feeder=tmp_path / "net.p")


def test_a_converted_model_that_quotes_its_origin_is_opendss(tmp_path):
    (tmp_path / "model.glm").write_text(f"/*\n{CYME}object node {{\n*/\n{SMALL_FEEDER}")
    assert foreign_kind(tmp_path / "model.glm") is None
