"""Has Gmsh write a 2D and a 3D model under each of its options: `python gmshmodels.py FOLDER`.

Both are 3 long, 2 wide and 1 high: "sand" (1) up to x = 1, then "clay" (2), with the sides
"in" (11) and "out" (12). In one case, "all" (3) holds both regions.
"""

import sys
from pathlib import Path

VERSIONS = {
    f"{version}{'-binary' * binary}.msh": {"MshFileVersion": version, "Binary": binary}
    for version in (1, 2, 2.2, 3, 4.0, 4.1)
    for binary in (0, 1)
    if not (binary and version in (1, 4.0))
}
OTHERS = {"a.inp": {}, "a.med": {}, "a.mesh": {"SaveElementTagType": 2}}
USUAL = {name: options for name, options in VERSIONS.items() if name[:3] in ("2.2", "4.1")}
SPLITTABLE = USUAL | {"4.0.msh": VERSIONS["4.0.msh"]}
GHOSTS = {"PartitionCreateGhostCells": 1}
# For each case, its options and the files that are written with them.
CASES = {
    "plain": ({}, VERSIONS | OTHERS | {"a.vtk": {}}),
    "overlapping": ({}, VERSIONS | {"a.inp": {}, "a.med": {}}),
    "parametric": ({"SaveParametric": 1}, VERSIONS),
    "all": ({"SaveAll": 1}, VERSIONS | {"a.med": {}, "a.inp": {}}),
    "nodesets": ({"SaveGroupsOfNodes": 1}, {"a.inp": {}}),
    "numbered": ({"FirstNodeTag": 10**9, "FirstElementTag": 10**9}, VERSIONS),
    "partitioned": ({"NbPartitions": 3}, VERSIONS),
    "ghosts": ({"NbPartitions": 3} | GHOSTS, SPLITTABLE),
    "interfaces": ({"NbPartitions": 3, "SaveAll": 1}, {"4.1.msh": VERSIONS["4.1.msh"]}),
    "split": ({"NbPartitions": 3, "PartitionSplitMeshFiles": 1} | GHOSTS, SPLITTABLE),
    "recombined": ({"RecombineAll": 1}, USUAL | OTHERS),
    "subdivided": ({"SubdivisionAlgorithm": 2}, USUAL | OTHERS),
    "order2": ({"ElementOrder": 2}, VERSIONS | OTHERS | {"a.vtk": {"Binary": 1}}),
}
CASES |= {
    f"order{order}{'-incomplete' * incomplete}{'-layered' * layered}": (
        {"ElementOrder": order, "SecondOrderIncomplete": incomplete},
        {name: VERSIONS[name] for name in ("2.2.msh", "4.1-binary.msh")},
    )
    for order in (2, 3, 4, 5)
    for incomplete in (0, 1)
    for layered in (0, 1)
    if (order, incomplete, layered) != (2, 0, 0)
}


def build(gmsh, dim, layered):
    """With `layered`, the clay is of quadrilaterals, and 3D is extruded to prisms and hexahedra."""
    model = gmsh.model
    plan = [(2, model.occ.addRectangle(x, 0, 0, length, 2)) for x, length in ((0, 1), (1, 2))]
    plan, _ = model.occ.fragment(plan[:1], plan[1:])
    if dim == 3:
        model.occ.extrude(plan, 0, 0, 1, [1] if layered else [], recombine=layered)
    model.occ.synchronize()
    high = gmsh.option.getNumber("Mesh.ElementOrder") > 2  # Gmsh has no such prisms
    for surface in plan[not (high and dim == 3) :] if layered else []:
        model.mesh.setRecombine(*surface)
        if high:
            model.mesh.setTransfiniteAutomatic([surface])
    groups = {"sand": (1, 0, 1), "clay": (2, 1, 3), "in": (11, 0, 0), "out": (12, 3, 3)}
    for name, (tag, start, end) in groups.items():
        level = dim - (start == end)
        found = model.getEntitiesInBoundingBox(start - 0.1, -1, -1, end + 0.1, 3, 3, level)
        model.addPhysicalGroup(level, [entity for _, entity in found], tag, name)


def write_all(folder):
    import gmsh

    def set_options(options):
        for option, value in options.items():
            gmsh.option.setNumber(f"Mesh.{option}", value)

    for dim in 2, 3:
        for case, (options, files) in CASES.items():
            gmsh.initialize(readConfigFiles=False)
            gmsh.option.setNumber("General.Terminal", 0)
            set_options({"MeshSizeMin": 1.5, "MeshSizeMax": 1.5} | options)
            build(gmsh, dim, case.endswith("layered") or case == "recombined")
            if case == "overlapping":
                gmsh.model.addPhysicalGroup(dim, [1, 2], 3, "all")
            gmsh.model.mesh.generate(dim)
            if "NbPartitions" in options:
                gmsh.model.mesh.partition(options["NbPartitions"])
            for name, own in files.items():
                set_options({"Binary": 0, "SaveElementTagType": 1} | own)
                gmsh.write(str(folder / f"{dim}D-{case}-{name}"))
            gmsh.finalize()


if __name__ == "__main__":
    write_all(Path(sys.argv[1]))
