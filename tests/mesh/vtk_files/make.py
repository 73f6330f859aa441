"""Writes forms.zip with VTK's own writers, version 9.7. Needs the package vtk, which the tests do not.

Every file holds the box [0, 2] x [0, 1] x [0, 1] in 4 x 2 x 2 cells, or its face z = 0 if its name starts with
"flat". The point field U is (1 + y, x, 0), and the cell field k is x + 10 y + 100 z at the cell's centre.
"""

import os
import shutil
import tempfile
from pathlib import Path

import numpy as np
from vtkmodules import vtkCommonDataModel as model
from vtkmodules import vtkFiltersCore as core
from vtkmodules import vtkIOLegacy as legacy
from vtkmodules import vtkIOParallelXML as parallel
from vtkmodules import vtkIOXML as xml
from vtkmodules.util.numpy_support import numpy_to_vtk, vtk_to_numpy
from vtkmodules.util.vtkAlgorithm import VTKPythonAlgorithmBase
from vtkmodules.vtkCommonCore import vtkBitArray, vtkPoints, vtkStringArray
from vtkmodules.vtkCommonExecutionModel import vtkStreamingDemandDrivenPipeline as Pipeline
from vtkmodules.vtkFiltersGeneral import vtkImageDataToPointSet
from vtkmodules.vtkFiltersGeometry import vtkGeometryFilter
from vtkmodules.vtkFiltersParallel import vtkExtractUnstructuredGridPiece
from vtkmodules.vtkIOHDF import vtkHDFWriter


def output(algorithm, data):
    algorithm.SetInputData(data)
    algorithm.Update()
    return algorithm.GetOutput()


def add(attributes, name, values):
    array = numpy_to_vtk(np.ascontiguousarray(values), deep=True)
    array.SetName(name)
    attributes.AddArray(array)
    return array


def filled(data):
    x, y, _ = np.array([data.GetPoint(k) for k in range(data.GetNumberOfPoints())]).T
    add(data.GetPointData(), "U", np.column_stack([1 + y, x, 0 * x])).SetComponentName(1, "second one")
    data.GetPointData().SetActiveVectors("U")
    centres = vtk_to_numpy(output(core.vtkCellCenters(), data).GetPoints().GetData())
    add(data.GetCellData(), "k", centres @ [1, 10, 100])
    data.GetCellData().SetActiveScalars("k")
    words, bits = vtkStringArray(), vtkBitArray()
    for word in ("two words", "", "long" * 20):
        words.InsertNextValue(word)
    for k in range(data.GetNumberOfPoints()):
        bits.InsertNextValue(k % 2)
    words.SetName("remarks")
    bits.SetName("odd")
    data.GetFieldData().AddArray(words)
    data.GetPointData().AddArray(bits)
    return data


def image(extent=(0, 4, 0, 2, 0, 2), *, turned=False):
    data = model.vtkImageData()
    data.SetExtent((2, 4, -1, 3, 0, 2) if turned else extent)
    data.SetSpacing(0.5, 0.5, 0.5)
    if turned:
        data.SetDirectionMatrix(0, -1, 0, 1, 0, 0, 0, 0, 1)
        data.SetOrigin(1.5, -1, 0)
    return filled(data)


def rectilinear():
    data = model.vtkRectilinearGrid()
    data.SetDimensions(5, 3, 3)
    data.SetXCoordinates(numpy_to_vtk(np.array([0, 0.2, 1, 1.3, 2]), deep=True))
    data.SetYCoordinates(numpy_to_vtk(np.array([0, 0.4, 1]), deep=True))
    data.SetZCoordinates(numpy_to_vtk(np.array([0, 0.7, 1]), deep=True))
    return filled(data)


def structured():
    data, points = model.vtkStructuredGrid(), vtkPoints()
    points.DeepCopy(unstructured(rectilinear()).GetPoints())
    data.SetDimensions(5, 3, 3)
    data.SetPoints(points)
    return filled(data)


def unstructured(data):
    return output(core.vtkAppendFilter(), data)


def polyhedra():
    return output(core.vtkConvertToPolyhedra(), unstructured(structured()))


def surface(*, strips=False):
    data = output(vtkGeometryFilter(), image((0, 4, 0, 2, 0, 0)))
    if strips:
        data = output(core.vtkStripper(), output(core.vtkTriangleFilter(), data))
    return data


def blocks():
    """Two halves, and the face x = 0 as a boundary."""
    data, patches = model.vtkMultiBlockDataSet(), model.vtkMultiBlockDataSet()
    patches.SetBlock(0, output(vtkGeometryFilter(), image((0, 0, 0, 2, 0, 2))))
    patches.GetMetaData(0).Set(data.NAME(), "inlet")
    halves = unstructured(image((0, 2, 0, 2, 0, 2))), unstructured(image((2, 4, 0, 2, 0, 2)))
    for k, (name, block) in enumerate(zip(("boundary", "west", "east"), (patches, *halves), strict=True)):
        data.SetBlock(k, block)
        data.GetMetaData(k).Set(data.NAME(), name)
    return data


def partitions(*, by_faces=True):
    data = model.vtkPartitionedDataSet()
    for k in (0, 1):
        hexahedra = unstructured(output(vtkImageDataToPointSet(), image((2 * k, 2 * k + 2, 0, 2, 0, 2))))
        data.SetPartition(k, output(core.vtkConvertToPolyhedra(), hexahedra) if by_faces else hexahedra)
    return data


class Steps(VTKPythonAlgorithmBase):
    """The data at the times 0, 1 and 2. Before the last, its fields are smaller and its points elsewhere."""

    def __init__(self, data):
        super().__init__(nInputPorts=0, nOutputPorts=1, outputType=data.GetClassName())
        self.data = data

    def RequestInformation(self, request, inputs, outputs):
        outputs.GetInformationObject(0).Set(Pipeline.TIME_STEPS(), [0, 1, 2], 3)
        outputs.GetInformationObject(0).Set(Pipeline.TIME_RANGE(), [0, 2], 2)
        return 1

    def RequestData(self, request, inputs, outputs):
        time = outputs.GetInformationObject(0).Get(Pipeline.UPDATE_TIME_STEP())
        (data := self.GetOutputData(outputs, 0)).DeepCopy(self.data)
        is_whole = not isinstance(data, model.vtkPartitionedDataSet)
        for part in [data] if is_whole else [data.GetPartition(k) for k in (0, 1)]:
            for array in (
                part.GetPointData().GetArray("U"),
                part.GetCellData().GetArray("k"),
                part.GetPoints().GetData(),
            ):
                vtk_to_numpy(array)[:] *= (1 + time) / 3
        return 1


def collection():
    data = model.vtkPartitionedDataSetCollection()
    data.SetPartitionedDataSet(0, partitions())
    data.GetMetaData(0).Set(data.NAME(), "fluid")
    return data


def write(writer, name, data, **settings):
    writer.SetFileName(name)
    writer.SetInputConnection(data.GetOutputPort()) if hasattr(data, "GetOutputPort") else writer.SetInputData(data)
    if isinstance(writer, vtkHDFWriter):
        writer.SetChunkSize(64)
    for key, value in settings.items():
        getattr(writer, f"Set{key}")(value)
    writer.Write()


def write_all():
    simple = {
        "image.vti": image(),
        "flat-image.vti": image((0, 4, 0, 2, 0, 0)),
        "rectilinear.vtr": rectilinear(),
        "structured.vts": structured(),
        "voxels.vtu": unstructured(image()),
        "polyhedra.vtu": polyhedra(),
        "flat-polygons.vtp": surface(),
        "flat-strips.vtp": surface(strips=True),
    }
    modes = {
        "text": {"DataMode": 0},
        "inline": {"DataMode": 1, "CompressorType": 0},
        "raw": {"EncodeAppendedData": 0, "CompressorType": 2, "HeaderType": 64, "ByteOrder": 0},
    }
    for file, data in (simple | {"turned.vti": image(turned=True)}).items():
        stem, suffix = file.split(".")
        for mode, settings in modes.items():
            write(xml.vtkXMLDataSetWriter(), f"{stem}-{mode}.{suffix}", data, **settings)
        write(vtkHDFWriter(), f"{stem}.vtkhdf", data)
    for file, data in (simple | {"blocks.": blocks(), "partitions.": partitions()}).items():
        for mode, kind in (("text", 1), ("binary", 2)):
            for version in (42, 51):
                name = f"{file.split('.')[0]}-{mode}{version}.vtk"
                write(legacy.vtkGenericDataObjectWriter(), name, data, FileType=kind, FileVersion=version)
    write(xml.vtkXMLMultiBlockDataWriter(), "blocks.vtm", blocks())
    write(parallel.vtkXMLPartitionedDataSetWriter(), "partitions.vtpd", partitions())
    write(parallel.vtkXMLPartitionedDataSetCollectionWriter(), "collection.vtpc", collection())
    for name, data in (("blocks", blocks()), ("partitions", partitions()), ("collection", collection())):
        write(vtkHDFWriter(), f"{name}.vtkhdf", data)
    # With polyhedra, VTK writes wrong offsets for external parts, and for several parts at several times.
    write(vtkHDFWriter(), "external.vtkhdf", partitions(by_faces=False), UseExternalPartitions=True)
    for name, data in (
        ("series", partitions(by_faces=False)),
        ("series-polyhedra", polyhedra()),
        ("flat-series", surface()),
    ):
        write(vtkHDFWriter(), f"{name}.vtkhdf", Steps(data), WriteAllTimeSteps=True)
    pieces = {"NumberOfPieces": 3, "EndPiece": 2, "GhostLevel": 1}
    cutter = vtkExtractUnstructuredGridPiece()
    cutter.SetInputData(unstructured(structured()))
    write(parallel.vtkXMLPUnstructuredGridWriter(), "ghosts.pvtu", cutter, **pieces)
    for reader, writer, source in (
        (xml.vtkXMLImageDataReader(), parallel.vtkXMLPImageDataWriter(), "image-text.vti"),
        (xml.vtkXMLRectilinearGridReader(), parallel.vtkXMLPRectilinearGridWriter(), "rectilinear-text.vtr"),
        (xml.vtkXMLStructuredGridReader(), parallel.vtkXMLPStructuredGridWriter(), "structured-text.vts"),
    ):
        reader.SetFileName(source)
        write(writer, f"ghosts.p{source[-3:]}", reader, **pieces)


if __name__ == "__main__":
    archive = Path(__file__).resolve().with_name("forms")
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        write_all()
        shutil.make_archive(str(archive), "zip", folder)
