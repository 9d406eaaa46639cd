# Writes the files of this folder: Rscript write.R
suppressMessages({library(Matrix); library(Biobase); library(SingleCellExperiment)})
m <- matrix(c(1, 0, 3, 0, 5, 6, 7, 0, 9, 10, NA, 12), 4, dimnames = list(paste0("g", 1:4), c("a", "b", "é")))
whole <- m; storage.mode(whole) <- "integer"
filled <- m; filled[is.na(m)] <- 11
samples <- data.frame(group = factor(c("x", "y", "x")), age = c(30L, NA, 50L), site = c("p", NA, "q"), row.names = colnames(m))
genes <- data.frame(symbol = LETTERS[1:4], row.names = rownames(m))
saveRDS(m, "matrix.rds")
saveRDS(whole, "integers.rds", compress = "xz", version = 2)
saveRDS(data.frame(m, kind = factor(c("u", "v", "u", "v")), check.names = FALSE), "frame.rds")
saveRDS(data.frame(gene = rownames(m), m, row.names = NULL, check.names = FALSE), "frame_with_ids.rds")
saveRDS(as(filled, "CsparseMatrix"), "sparse.rds")
eset <- ExpressionSet(m, AnnotatedDataFrame(samples), AnnotatedDataFrame(genes))
saveRDS(eset, "eset.rds")
saveRDS(SummarizedExperiment(list(counts = m, doubled = 2 * m), colData = samples, rowData = genes), "se.rds")
saveRDS(SingleCellExperiment(list(counts = as(filled, "CsparseMatrix")), colData = samples, rowData = genes), "sce.rds")
note <- "text"
save(eset, note, file = "one.RData")
save(eset, m, file = "two.RData")
setClass("Seurat", representation(assays = "list"))
saveRDS(new("Seurat"), "other.rds")
