# Write the R objects in this folder from cells.h5ad's cells, which write.py exports to DATA.
# Usage: Rscript write.R DATA OUT seurat4|seurat5|sce
suppressMessages(library(Matrix))
arguments <- commandArgs(TRUE)
counts <- as(readMM(file.path(arguments[1], "matrix.mtx")), "CsparseMatrix")
cells <- read.csv(file.path(arguments[1], "cells.csv"), row.names = 1)
cells$type <- factor(cells$type)
dimnames(counts) <- list(readLines(file.path(arguments[1], "genes.txt")), rownames(cells))
map <- matrix(seq_len(2 * ncol(counts)) / 2, ncol = 2, dimnames = list(rownames(cells), c("UMAP_1", "UMAP_2")))
save_as <- function(object, name, ...) saveRDS(object, file.path(arguments[2], name), ...)

if (arguments[3] == "sce") {
  suppressMessages(library(SingleCellExperiment))
  object <- SingleCellExperiment(
    list(logcounts = log1p(counts), counts = counts),
    colData = cells, rowData = data.frame(symbol = toupper(rownames(counts))),
    reducedDims = list(UMAP = map)
  )
  save_as(object, "sce.rds")
  dense <- as.matrix(counts)
  storage.mode(dense) <- "integer"
  save_as(SingleCellExperiment(list(counts = dense), colData = cells), "sce_dense.rds", compress = "xz")
  on_disk <- HDF5Array::writeHDF5Array(counts[1:3, 1:3], "counts.h5", "counts")
  on_disk@seed@filepath <- "counts.h5"
  save_as(SingleCellExperiment(list(counts = on_disk)), "sce_on_disk.rds")
  save_as(lm(dist ~ speed, cars), "model.rds")
} else {
  suppressMessages(library(SeuratObject))
  object <- CreateSeuratObject(counts, meta.data = cells)
  object[["umap"]] <- CreateDimReducObject(map, key = "UMAP_", assay = "RNA")
  object[["ADT"]] <- CreateAssayObject(counts[1:2, ])
  DefaultAssay(object) <- "ADT"
  object@misc$analysis <- compiler::cmpfun(function() stop("This must never run."))
  if (arguments[3] == "seurat5") object[["RNA"]] <- split(object[["RNA"]], f = object$dish)
  save_as(object, paste0(arguments[3], ".rds"))
}
