/*
 * A made-up C++ project, and the actions that build it from a given state. A state gives each *factor* a value. A factor
 * is something that a person can change: `input PATH`, `argument FLAG` or `env NAME`.
 */

import { hash } from 'node:crypto';

const BIN = 'bazel-out/k8-fastbuild/bin';
export const COMPILE_FLAGS = ['-O2', '-DTRACE'];
export const LINK_FLAGS = ['-Wl,-s'];
export const ACTION_VARIABLES = ['LANG'];
export const TEST_VARIABLES = ['DEBUG'];

/** Returns the project's rules, each after those that it uses, and the paths of its sources. */
export function createProject(random, { libraries: libraryCount, programs }) {
  const rules = [];
  const libraries = [];
  const add = (rule) =>
    rules[rules.push({ sources: [], uses: [], flags: [], variables: ACTION_VARIABLES, ...rule }) - 1];
  const compile = (directory, name, { headers, generated }) =>
    add({
      ...{ target: `//${directory}`, mnemonic: 'CppCompile', output: `${BIN}/${directory}/_objs/${name}.o` },
      ...{ sources: [`${directory}/${name}.cc`, ...headers], uses: generated, flags: COMPILE_FLAGS },
    });
  const combine = (deps) =>
    Object.fromEntries(
      ['headers', 'generated', 'archives'].map((field) => [field, [...new Set(deps.flatMap((dep) => dep[field]))]]),
    );
  const pickLibraries = (count) =>
    libraries.length > 0 ? Array.from({ length: count }, () => random.pick(libraries)) : [];

  for (let number = 0; number < libraryCount; number++) {
    const directory = `lib/l${number}`;
    const target = `//${directory}`;
    const library = combine(pickLibraries(random.below(3)));
    library.headers.push(`${directory}/api.h`);
    if (number % 8 === 0) {
      const [output, sources] = [`${BIN}/${directory}/schema.h`, [`${directory}/schema.json`]];
      library.generated.push(add({ target: `${target}:schema`, mnemonic: 'Genrule', output, sources }));
    }
    const uses = ['a', 'b', 'c'].map((name) => compile(directory, name, library));
    library.archives.push(add({ target, mnemonic: 'CppArchive', output: `${BIN}/${directory}/lib.a`, uses }));
    libraries.push(library);
  }
  for (let number = 0; number < programs; number++) {
    const directory = `app/p${number}`;
    const target = `//${directory}`;
    const deps = combine(pickLibraries(3));
    const uses = [compile(directory, 'main', deps), ...deps.archives];
    const program = add({ target, mnemonic: 'CppLink', output: `${BIN}/${directory}/main`, uses, flags: LINK_FLAGS });
    add({
      ...{ target, mnemonic: 'TestRunner', output: `bazel-out/k8-fastbuild/testlogs/${directory}/test.xml` },
      ...{ sources: [`${directory}/data.txt`], uses: [program], runfiles: `${program.output}.runfiles` },
      variables: [...ACTION_VARIABLES, ...TEST_VARIABLES],
    });
  }
  return { rules, sources: [...new Set(rules.flatMap(({ sources }) => sources))] };
}

/** A source's value is `CODE#COMMENT`, and only its code affects what is made from it. */
export const readSource = (state, path) => state.get(`input ${path}`) ?? '0#0';

/**
 * Returns each rule's action. `factors` are those that it reads itself, and `effects` all of those, however far upstream,
 * that its output depends on. As with most tools, the environment does not affect an output.
 */
export function planActions({ rules }, state) {
  const actions = new Map();
  for (const rule of rules) {
    const flags = rule.flags.filter((flag) => state.has(`argument ${flag}`));
    const variables = rule.variables.filter((name) => state.has(`env ${name}`));
    const env = Object.fromEntries(variables.map((name) => [name, state.get(`env ${name}`)]));
    const used = rule.uses.map((each) => actions.get(each));
    const factors = new Map([
      ...rule.sources.map((path) => [`input ${path}`, readSource(state, path)]),
      ...flags.map((flag) => [`argument ${flag}`, 'on']),
      ...variables.map((name) => [`env ${name}`, env[name]]),
    ]);
    const own = [...factors]
      .filter(([name]) => !name.startsWith('env '))
      .map(([name, value]) => [name, value.split('#')[0]]);
    const effects = new Map([...used.flatMap((action) => [...action.effects]), ...own]);
    const contents = hash('sha256', JSON.stringify([rule.output, own, used.map((action) => action.contents)]));
    const files = [
      ...rule.sources.map((path) => ({ path, contents: `${path} ${readSource(state, path)}` })),
      ...used.map((action) => ({ path: action.rule.output, contents: action.contents })),
    ];
    const args = [rule.mnemonic, ...flags, ...rule.uses.map(({ output }) => output), '-o', rule.output];
    const id = hash('sha256', JSON.stringify([args, env, files]));
    actions.set(rule, { rule, id, args, env, files, used, factors, effects, contents });
  }
  return [...actions.values()];
}
