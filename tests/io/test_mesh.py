import meshio
import numpy as np
import pytest

from benchmarks.breathing_cases import lattice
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
    ],
)
def test_every_layout_gives_the_same_motion(write, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write(tmp_path)
    mesh = io.read(tmp_path)
    np.testing.assert_allclose(mesh.points, POINTS, atol=1e-9)
    np.testing.assert_array_equal(mesh.cells["tetra"], CELLS["tetra"])
    np.testing.assert_allclose(mesh.fields["u"], STEPS)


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
