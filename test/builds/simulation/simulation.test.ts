import { expect, test } from 'vitest';
import { blob } from '../../support/blobs.ts';
import { api } from '../../support/builds.ts';
import { casOver, configWith } from '../../support/parts.ts';
import { testServer } from '../../support/server.ts';
import { runBuild } from './client.ts';
import { createProject, planActions } from './project.ts';
import { createRandom, generateBuilds } from './team.ts';
import { formatCauses, Truth } from './truth.ts';

const SEED = Number(process.env.KILN_TEST_SEED ?? 1);
const IS_FULL = process.env.KILN_TEST_FULL === '1';
const BUILDS = IS_FULL ? 300 : 100;
/** Both stores are too small for all that the builds write. */
const CAS_SIZE = IS_FULL ? '8M' : '3M';
const CACHED_RESULTS = IS_FULL ? 3000 : 1200;

/** Returns what an explanation says of each miss: its causes, and whether it is certain of them. */
function readAnswers({ causes }, missed) {
  const byOutput = new Map(missed.map((action) => [action.rule.output, { action, causes: [], certain: true }]));
  for (const { kind, changed, listed } of causes) {
    for (const { output, certain } of listed) {
      const answer = byOutput.get(output);
      answer.causes.push(...(changed.length > 0 ? changed.map((name) => `${kind} ${name}`) : [kind]));
      answer.certain &&= certain;
    }
  }
  return [...byOutput.values()].map((answer) => ({ ...answer, causes: formatCauses(answer.causes) }));
}

test("a team's misses get their true causes, and no wrong one is called certain", { timeout: 900_000 }, async () => {
  const results = `!action-cache {cache: !lru-action-cache {storage: *served, max-cached-refs: ${CACHED_RESULTS}}}`;
  const services = configWith(`${casOver(`!lru-storage {size: ${CAS_SIZE}}`)}, ${results}`);
  const server = await testServer({ config: `${services}http: {address: "127.0.0.1:0"}\nbuilds: {}` });
  const neverUsed = blob('this blob shows that the CAS evicts');
  await server.client.put(neverUsed);
  const random = createRandom(SEED);
  const project = createProject(random, { libraries: 56, programs: 24 });
  const builds = generateBuilds(random, project);
  const truth = new Truth();
  const upToDate = new Map();
  const graded = [];

  for (let number = 0; number < BUILDS; ) {
    const build = builds.next().value;
    const { user } = build;
    const planned = planActions(project, build.state);
    // Like Bazel, an incremental build requests only the actions that have changed in its workspace.
    const requested = planned.filter(({ id }) => build.isClean || !upToDate.get(user)?.has(id));
    if (requested.length === 0) continue;
    number++;
    upToDate.set(user, new Set(planned.map(({ id }) => id)));
    const { id, missed } = await runBuild(server, build, requested);
    const answers = readAnswers(await api(server, `/builds/${id}/explain`), missed);
    for (const { action, ...grade } of truth.grade(user, answers)) {
      graded.push({ number, user: user.name, output: action.rule.output, ...grade });
    }
    truth.record(user, requested);
  }

  const inexact = graded.filter(({ grade }) => grade !== 'exact');
  const wrong = inexact.filter(({ grade }) => grade === 'wrong');
  const uncertain = graded.filter(({ certain }) => !certain);
  const counts = { misses: graded.length, inexact: inexact.length, wrong: wrong.length, uncertain: uncertain.length };
  if (IS_FULL) console.log(`${project.rules.length} actions: ${JSON.stringify(counts)}`);
  const kinds = new Set(graded.flatMap(({ expected }) => expected.split(', ').map((cause) => cause.split(' ')[0])));
  expect([...kinds].sort()).toEqual(['argument', 'env', 'evicted', 'input', 'new']);
  expect(await server.client.has(neverUsed)).toBe(false);
  expect(wrong.filter(({ certain }) => certain).slice(0, 5)).toEqual([]);
  expect(inexact.length / graded.length).toBeLessThanOrEqual(0.01);
});
