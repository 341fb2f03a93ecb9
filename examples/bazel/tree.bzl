"""A rule whose output is a directory, with a subdirectory and a link inside."""

def _tree(ctx):
    out = ctx.actions.declare_directory(ctx.label.name + ".dir")
    ctx.actions.run_shell(
        inputs = [ctx.file.src],
        outputs = [out],
        mnemonic = "MakeTree",
        command = "mkdir $1/sub && cat $2 >$1/copy && echo below >$1/sub/file && ln -s copy $1/link",
        arguments = [out.path, ctx.file.src.path],
    )
    return [DefaultInfo(files = depset([out]))]

tree = rule(_tree, attrs = {"src": attr.label(allow_single_file = True)})
