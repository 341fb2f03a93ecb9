import { randomUUID } from 'node:crypto';
import { mkdirSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { BAZEL_4_EVENT_RETRIES } from '../../../src/builds/bazelrc/retries.ts';
import { exampleWorkspace } from '../../support/bazel.ts';
import { PROJECT } from '../../support/processes.ts';
import { offlineBazel } from './offline-bazel.ts';

const FILES = {
  'tiny/rules.bzl': `
def _script_test(ctx):
    ctx.actions.write(ctx.outputs.executable, "#!/bin/sh\\n" + ctx.attr.script, is_executable = True)
    return [DefaultInfo(runfiles = ctx.runfiles(ctx.files.srcs))]

script_test = rule(_script_test, test = True, attrs = {"srcs": attr.label_list(), "script": attr.string()})
`,
  'tiny/BUILD': `
load(":rules.bzl", "script_test")
genrule(name = "copy", srcs = ["source"], outs = ["copied"], cmd = "cp $< $@")
script_test(
    name = "check",
    srcs = [":copy"],
    script = """cat tiny/copied; echo "<testsuite name='s'><testcase name='$(cat tiny/copied)'/></testsuite>" >$XML_OUTPUT_FILE""",
)

# The source names a directory. The gate says there that it has started, and waits to be opened.
genrule(
    name = "gate",
    srcs = ["source"],
    outs = ["passed"],
    cmd = "touch $$(cat $<)/started; until [ -e $$(cat $<)/open ]; do sleep 0.05; done; cp $< $@",
    tags = ["local"],
)
genrule(name = "after_gate", srcs = [":gate"], outs = ["after"], cmd = "cp $< $@")
`,
};

/** A tiny workspace for one version of Bazel, which imports user.bazelrc as the printed lines advise. */
export async function pastingWorkspace(major, scope) {
  // Bazel 4 would restart its server at each change of a startup option, so it has the optional one from the start.
  const { bazel, path } = await (major === 4
    ? exampleWorkspace(scope, [BAZEL_4_EVENT_RETRIES])
    : offlineBazel(major, {}, scope));
  const write = (name, text) => {
    const file = major === 4 ? join(path, name) : path(name);
    mkdirSync(dirname(file), { recursive: true });
    writeFileSync(file, text);
  };
  for (const [name, text] of Object.entries(FILES)) write(name, text);
  // The process wrapper of conda-forge's Bazel needs this variable in local actions.
  const environment = major === 4 ? [] : ['--action_env=LD_LIBRARY_PATH', '--test_env=LD_LIBRARY_PATH'];

  /** Pastes the lines, and builds from a source that is new unless it is given. It throws unless Bazel exits 0. */
  async function build(lines, { command = ['test', '//tiny:check'], source = randomUUID() } = {}) {
    write('user.bazelrc', lines);
    write('tiny/source', source);
    const id = randomUUID();
    const { stdout, stderr } = await bazel(...command, ...environment, `--invocation_id=${id}`);
    const summary = /^INFO: \d+ process(?:es)?: (.*)\.$/m.exec(stderr)[1];
    return {
      id,
      source,
      printed: stdout + stderr,
      warnings: stderr.match(/^(WARNING|ERROR).*/gm) ?? [],
      ran: /\d remote cache hit/.test(summary) ? 'cached' : /\d remote/.test(summary) ? 'remotely' : 'locally',
    };
  }

  return { build, usualWarnings: (await build('')).warnings };
}

/** Removes the comment mark from each optional line that matches `pattern`. */
export function uncomment(lines, pattern) {
  return lines.replace(/^# (build --.*)$/gm, (line, flags) => (pattern.test(flags) ? flags : line));
}

/** Lists the code blocks of the documentation that hold lines for a bazelrc, each with the name of its file. */
export function listDocumentedBlocks() {
  const inDirectory = (name) => readdirSync(join(PROJECT, name), { recursive: true }).map((file) => join(name, file));
  const pages = ['README.md', ...['docs', 'deploy', 'examples'].flatMap(inDirectory)].filter((name) =>
    name.endsWith('.md'),
  );
  return pages.flatMap((page) =>
    [...readFileSync(join(PROJECT, page), 'utf8').matchAll(/^ *```\w*\n(.*?)^ *```$/gms)]
      .map(([, text]) => ({ page, text: text.replace(/^ +/gm, '') }))
      .filter(({ text }) => /^build --/m.test(text)),
  );
}
