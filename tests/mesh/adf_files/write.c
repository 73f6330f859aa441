/* Writes the ADF file of the tests with the CGNS library: cc write.c -lcgns && ./a.out && gzip -n9 blocks.cgns
 *
 * A structured zone from x = 0 to 2 meets an unstructured one from 2 to 4. The second has its section in two chunks,
 * and its CoordinateY is a link to the first's. */
#include <cgns_io.h>
#include <cgnslib.h>

int main(void) {
    const char *name = "blocks.cgns";
    int file, base, zone, item, flow;
    double x[12], y[12], z[12];
    for (int n = 0; n < 12; n++) x[n] = n % 3, y[n] = n / 3 % 2, z[n] = n / 6;
    cg_set_file_type(CG_FILE_ADF);
    cg_open(name, CG_MODE_WRITE, &file);
    cg_base_write(file, "Base", 3, 3, &base);

    cgsize_t grid[] = {3, 2, 2, 2, 1, 1, 0, 0, 0}, inlet[] = {1, 1, 1, 1, 2, 2};
    cg_zone_write(file, base, "grid", grid, Structured, &zone);
    cg_coord_write(file, base, zone, RealDouble, "CoordinateX", x, &item);
    cg_coord_write(file, base, zone, RealDouble, "CoordinateY", y, &item);
    cg_coord_write(file, base, zone, RealDouble, "CoordinateZ", z, &item);
    cg_boco_write(file, base, zone, "inlet", BCInflow, PointRange, 2, inlet, &item);
    cg_sol_write(file, base, zone, "Flow", Vertex, &flow);
    cg_field_write(file, base, zone, flow, RealDouble, "Pressure", x, &item);

    cgsize_t sizes[] = {12, 2, 0}, outlet[] = {3}, face[] = {3, 6, 12, 9};
    cgsize_t cells[] = {1, 2, 5, 4, 7, 8, 11, 10, 2, 3, 6, 5, 8, 9, 12, 11};
    for (int n = 0; n < 12; n++) x[n] += 2;
    cg_zone_write(file, base, "cells", sizes, Unstructured, &zone);
    cg_coord_write(file, base, zone, RealDouble, "CoordinateX", x, &item);
    cg_coord_write(file, base, zone, RealDouble, "CoordinateZ", z, &item);
    cg_goto(file, base, "Zone_t", zone, "GridCoordinates_t", 1, "end");
    cg_link_write("CoordinateY", "", "/Base/grid/GridCoordinates/CoordinateY");
    cg_section_write(file, base, zone, "hexahedra", HEXA_8, 1, 2, 0, cells, &item);
    cg_section_write(file, base, zone, "end", QUAD_4, 3, 3, 0, face, &item);
    cg_boco_write(file, base, zone, "outlet", BCTypeUserDefined, PointList, 1, outlet, &item);
    cg_boco_gridlocation_write(file, base, zone, item, FaceCenter);
    cg_close(file);

    /* An array that grows gets a second chunk. */
    double root, id;
    int handle, half[] = {1, 2, 5, 4, 7, 8, 11, 10}, whole[16];
    cgsize_t count = 8;
    for (int n = 0; n < 16; n++) whole[n] = cells[n];
    cgio_open_file(name, CGIO_MODE_MODIFY, CGIO_FILE_NONE, &handle);
    cgio_get_root_id(handle, &root);
    cgio_get_node_id(handle, root, "/Base/cells/hexahedra", &root);
    cgio_get_node_id(handle, root, "ElementConnectivity", &id);
    cgio_delete_node(handle, root, id);
    cgio_new_node(handle, root, "ElementConnectivity", "DataArray_t", "I4", 1, &count, half, &id);
    count = 16;
    cgio_set_dimensions(handle, id, "I4", 1, &count);
    cgio_write_all_data(handle, id, whole);
    cgio_close_file(handle);
}
