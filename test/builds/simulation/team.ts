/* Ten people who edit, rebase and merge on their own branches, and the CI that builds main. */

import { ACTION_VARIABLES, COMPILE_FLAGS, LINK_FLAGS, readSource, TEST_VARIABLES } from './project.ts';

/** Returns a seeded source of choices. It is the generator Mulberry32. */
export function createRandom(seed) {
  let state = seed;
  const below = (limit) => {
    state = (state + 0x6d2b79f5) | 0;
    let mixed = Math.imul(state ^ (state >>> 15), state | 1);
    mixed ^= mixed + Math.imul(mixed ^ (mixed >>> 7), mixed | 61);
    return ((mixed ^ (mixed >>> 14)) >>> 0) % limit;
  };
  return { below, pick: (items) => items[below(items.length)], percent: (chance) => below(100) < chance };
}

/**
 * Yields the team's builds without end. Each has its user, its state, and whether it starts from clean. Four users
 * execute remotely, and three of those send no execution log. Six have only a cache, and one of those may not write to it.
 */
export function* generateBuilds(random, { sources }) {
  let main = { commit: 0, files: new Map() };
  let editCount = 0;
  const ci = { name: 'ci', branch: 'main', isRemote: true, hasLog: true };
  const users = Array.from({ length: 10 }, (_, number) => ({
    ...{ name: `user${number}`, branch: `topic${number}`, base: main, edits: new Map(), settings: new Map() },
    ...{ isRemote: number < 4, hasLog: number >= 3, isReadOnly: number === 9 },
  }));
  const getState = ({ base, edits, settings }) => new Map([...base.files, ...edits, ...settings]);
  const buildMain = () => ({ user: ci, commit: main.commit, state: main.files, isClean: true });

  const edit = (user) => {
    // People tend to go on with the files that they have begun to edit.
    const edited = [...user.edits.keys()].map((factor) => factor.slice('input '.length));
    const path = random.pick(edited.length > 0 && random.percent(40) ? edited : sources);
    const [code] = readSource(getState(user), path).split('#');
    editCount++;
    user.edits.set(`input ${path}`, `${random.percent(15) ? code : editCount}#${editCount}`);
  };
  const toggle = ({ settings }, factor, value) => settings.delete(factor) || settings.set(factor, value);

  yield buildMain();
  for (;;) {
    const user = random.pick(users);
    const choice = random.below(100);
    if (choice < 52) edit(user);
    else if (choice < 60) toggle(user, `argument ${random.pick([...COMPILE_FLAGS, ...LINK_FLAGS])}`, 'on');
    else if (choice < 67)
      toggle(user, `env ${random.pick([...ACTION_VARIABLES, ...TEST_VARIABLES])}`, `${random.below(3)}`);
    else if (choice < 82) user.base = main;
    else if (choice < 86) user.edits.delete(random.pick([...user.edits.keys(), '']));
    else if (choice < 96) {
      main = { commit: main.commit + 1, files: new Map([...main.files, ...user.edits]) };
      Object.assign(user, { base: main, edits: new Map(), settings: new Map(), branch: `${user.name}-${main.commit}` });
      yield buildMain();
    }
    // Some builds follow several changes.
    while (random.percent(20)) edit(user);
    yield { user, commit: user.base.commit, state: getState(user), isClean: choice >= 96 };
  }
}
