import base64
import zlib

import h5py
import meshio
import numpy as np
import pytest

from testkit.cases.breathing import lattice
from tomoserve import io
from tomoserve.errors import InputError

NODES, CELLS = lattice(np.ones((2, 1, 1), bool), "tetra")
POINTS = 10.0 * NODES
STEPS = [POINTS * step / 100 for step in range(11)]


def vtu_series(folder, moved=False):
    cells = {**CELLS, "triangle": CELLS["tetra"][:2, :3]}
    for k, step in enumerate(STEPS):
        meshio.write_points_cells(folder / f"s{k}.vtu", POINTS + moved * step, cells, {"u": step})


def moved_vtu_series(folder):
    vtu_series(folder, moved=True)


def pvd(folder):
    for k, step in enumerate(STEPS):
        meshio.write_points_cells(folder / f"s{20 - k}.vtu", POINTS, CELLS, {"u": step})
    rows = "".join(f'<DataSet timestep="{20 - k}" file="s{k}.vtu"/>' for k in range(10, 21))
    text = f'<VTKFile type="Collection"><Collection>{rows}</Collection></VTKFile>'
    (folder / "all.pvd").write_text(text)


def numbered_fields(folder):
    fields = {f"u_{k}": step for k, step in enumerate(STEPS)}
    meshio.write_points_cells(folder / "all.vtk", POINTS, CELLS, fields)


def xdmf(folder):
    with meshio.xdmf.TimeSeriesWriter(folder / "all.xdmf") as writer:
        writer.write_points_cells(POINTS, CELLS)
        for k, step in enumerate(STEPS):
            writer.write_data(k, point_data={"u": step})


def gmsh(folder, version="gmsh"):
    meshio.write_points_cells(folder / "a.msh", POINTS, CELLS, file_format=version, binary=False)
    with (folder / "a.msh").open("a") as file:
        for k, step in enumerate(STEPS):
            rows = [f"{n + 1} {x} {y} {z}\n" for n, (x, y, z) in enumerate(step)][::-1]
            file.write(
                f'$NodeData\n1\n"u"\n1\n{k}\n3\n{k}\n3\n{len(rows)}\n{"".join(rows)}$EndNodeData\n'
            )


def gmsh22(folder):
    gmsh(folder, "gmsh22")


def binary_gmsh_series(folder):
    for k, step in enumerate(STEPS):
        meshio.write_points_cells(
            folder / f"{k}.msh", POINTS, CELLS, {"u": step}, file_format="gmsh"
        )


def med_series(folder):
    for k, step in enumerate(STEPS):
        meshio.write_points_cells(folder / f"{k}.med", POINTS, CELLS, {"u": step})


def med_results(folder):
    """As Code_Aster saves them: steps in one file, stresses, and a family without groups."""
    meshio.write_points_cells(folder / "a.rmed", POINTS, CELLS, file_format="med")
    with h5py.File(folder / "a.rmed", "a") as root:
        root.create_group("FAS/mesh/ELEME/Family_-1").attrs["NUM"] = -1
        root["PROFILS/backwards/PFL"] = np.arange(len(POINTS), 0, -1)
        root[f"CHA/stress/{0:040}/NOE.TE4/all/CO"] = np.zeros(6)
        for k, step in enumerate(STEPS):
            root[f"CHA/u/{k:020}{-1:020}/NOE/backwards/CO"] = step[::-1].T.ravel()


def partitioned_gmsh(folder):
    """Its elements belong to an entity that `$Entities` does not list."""
    gmsh(folder)
    text = (folder / "a.msh").read_text()
    entities = "$Entities\n0 0 0 1\n7 0 0 0 1 1 1 0 0\n$EndEntities\n$Nodes"
    (folder / "a.msh").write_text(text.replace("$Nodes", entities))


def moved_xdmf(folder):
    def item(values):
        text = " ".join(map(str, values.ravel().tolist()))
        return f'<DataItem Dimensions="{values.size}">{text}</DataItem>'

    mixed = np.append(np.insert(CELLS["tetra"], 0, 6, axis=1), [36, 0, 1, 2, 3, 4, 5])
    grids = [
        f'<Grid><Time Value="{k}"/><Topology TopologyType="Mixed">{item(mixed)}</Topology>'
        f"<Geometry>{item(POINTS + step)}</Geometry>"
        f'<Attribute Name="u" AttributeType="Vector">{item(step)}</Attribute></Grid>'
        for k, step in enumerate(STEPS)
    ]
    series = f'<Grid CollectionType="Temporal">{"".join(grids[::-1])}</Grid>'
    (folder / "a.xdmf").write_text(f"<Xdmf><Domain>{series}</Domain></Xdmf>")


def write_vtu(path, pieces, encoding="raw"):
    """As VTK 9 writes: appended and compressed. A piece is a cell type and its cells."""
    appended = bytearray()

    def array(name, values):
        values, start = np.asarray(values, "<f8"), len(appended)
        packed = zlib.compress(values.tobytes())
        for part in (np.array([1, values.nbytes, 0, len(packed)], "<u8").tobytes(), packed):
            appended.extend(part if encoding == "raw" else base64.b64encode(part))
        return (
            f'<DataArray type="Float64" Name="{name}" NumberOfComponents="{values[0].size}" '
            f'format="appended" offset="{start}  "/>'
        )

    body = "".join(
        f'<Piece NumberOfPoints="{len(POINTS)}" NumberOfCells="{len(cells)}">'
        f"<PointData>{array('u', STEPS[1])}</PointData><Points>{array('x', POINTS)}</Points>"
        f"<Cells>{array('connectivity', cells.ravel())}{array('types', [kind] * len(cells))}"
        f"{array('offsets', np.cumsum([len(cell) for cell in cells]))}</Cells></Piece>"
        for kind, cells in pieces
    )
    head = (
        '<VTKFile type="UnstructuredGrid" version="2.2" header_type="UInt64" '
        f'compressor="vtkZLibDataCompressor"><UnstructuredGrid>{body}</UnstructuredGrid>'
        f'<AppendedData encoding="{encoding}">\n _'
    )
    path.write_bytes(head.encode() + appended + b"\n</AppendedData></VTKFile>")


@pytest.mark.parametrize(
    "write",
    [
        vtu_series,
        moved_vtu_series,
        pvd,
        numbered_fields,
        xdmf,
        gmsh,
        gmsh22,
        binary_gmsh_series,
        med_series,
        med_results,
        partitioned_gmsh,
        moved_xdmf,
    ],
)
def test_every_layout_gives_the_same_motion(write, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write(tmp_path)
    mesh = io.read(tmp_path)
    np.testing.assert_allclose(mesh.points, POINTS, atol=1e-9)
    np.testing.assert_array_equal(mesh.cells["tetra"], CELLS["tetra"])
    np.testing.assert_allclose(mesh.fields["u"], STEPS)


@pytest.mark.parametrize("encoding", ["raw", "base64"])
def test_every_piece_and_kind_of_solid_is_read_in_silence(encoding, tmp_path, capfd):
    boxes = lattice(np.ones((2, 1, 1), bool), "hexahedron")[1]["hexahedron"]
    voxel, lagrange, line = (11, boxes[:1, [0, 1, 3, 2, 4, 5, 7, 6]]), (72, boxes[1:]), (4, boxes)
    write_vtu(tmp_path / "p0.vtu", [voxel, line], encoding)
    write_vtu(tmp_path / "p1.vtu", [lagrange], encoding)
    (tmp_path / "s.pvtu").write_text(
        '<VTKFile type="PUnstructuredGrid"><PUnstructuredGrid><Piece Source="p0.vtu"/>'
        '<Piece Source="p1.vtu"/></PUnstructuredGrid></VTKFile>'
    )
    (tmp_path / "a.pvd").write_text('<VTKFile type="Collection"><DataSet file="s.pvtu"/></VTKFile>')
    assert len(io.companions(tmp_path / "a.pvd")) == 3
    mesh = io.read(tmp_path / "a.pvd")
    np.testing.assert_array_equal(mesh.points[mesh.cells["hexahedron"]], POINTS[boxes])
    np.testing.assert_allclose(mesh.fields["u"], [mesh.points / 100])
    assert capfd.readouterr() == ("", "")


def test_solids_are_never_left_out(tmp_path, capfd):
    write_vtu(tmp_path / "a.vtu", [(10, CELLS["tetra"]), (16, np.arange(12)[None])])
    with pytest.raises(InputError, match="VTK type 16"):
        io.read(tmp_path / "a.vtu")
    meshio.write_points_cells(tmp_path / "a.vtk", POINTS, CELLS)
    content = (tmp_path / "a.vtk").read_bytes()
    (tmp_path / "a.vtk").write_bytes(content.replace(b"\0\0\0\n\n", b"\0\0\0\x0b\n"))
    with pytest.raises(InputError, match="VTK type 11"):
        io.read(tmp_path / "a.vtk")
    assert capfd.readouterr() == ("", "")


def test_names_that_can_be_ordered_in_two_ways_are_refused(tmp_path):
    for name in ("t0.25", "t0.5"):
        meshio.write_points_cells(tmp_path / f"{name}.vtu", POINTS, CELLS, {"u": POINTS})
    with pytest.raises(InputError, match="is the earlier step"):
        io.read(tmp_path)
    (tmp_path / "t0.5.vtu").rename(tmp_path / "t0.50.vtu")
    assert len(io.read(tmp_path).fields["u"]) == 2


def test_xdmf_stays_within_its_upload(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    xdmf(tmp_path)
    (inner := tmp_path / "upload").mkdir()
    (inner / "a.xdmf").write_text(
        (tmp_path / "all.xdmf").read_text().replace("all.h5", "../all.h5")
    )
    with pytest.raises(InputError, match="outside its upload"):
        io.read(inner)


def test_steps_of_another_mesh_and_surfaces_are_refused(tmp_path):
    vtu_series(tmp_path)
    meshio.write_points_cells(tmp_path / "s11.vtu", POINTS, {"tetra": CELLS["tetra"][1:]})
    with pytest.raises(InputError, match="not the same mesh"):
        io.read(tmp_path)
    meshio.write_points_cells(tmp_path / "s11.vtu", POINTS, {"triangle": CELLS["tetra"][:, :3]})
    with pytest.raises(InputError, match="only triangle"):
        io.read(tmp_path / "s11.vtu")


def test_liver(real_data):
    assert io.read(real_data("liver/liver.vtu")).cells["tetra"].shape == (596, 4)
