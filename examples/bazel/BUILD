load(":tree.bzl", "tree")

genrule(
    name = "shout",
    srcs = ["greeting.txt"],
    outs = ["shout.txt"],
    cmd = "tr a-z A-Z <$< >$@",
)

genrule(
    name = "echo",
    srcs = [":shout"],
    outs = ["echo.txt"],
    cmd = "cat $< $< >$@",
)

sh_test(
    name = "shout_test",
    srcs = ["shout_test.sh"],
    data = [":shout"],
)

tree(
    name = "tree",
    src = ":shout",
)

cc_library(
    name = "add",
    srcs = ["add.cc"],
    hdrs = ["add.h"],
)

cc_binary(
    name = "sum",
    srcs = ["sum.cc"],
    deps = [":add"],
)

cc_test(
    name = "add_test",
    srcs = ["add_test.cc"],
    deps = [":add"],
)
