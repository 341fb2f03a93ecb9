// Generates the builds of a large team, for the benchmark of build pages. The same arguments give the same builds.
import { hash } from 'node:crypto';
import { computeFactColumns } from '../dist/builds/build-queries.js';
import type { BuildRow } from '../dist/builds/tables.js';
import type { StoredCost } from '../dist/builds/team-causes/costs.js';
import type { BuildFacts, BuildOutcome } from '../dist/builds/views.js';
import { DAY, HOUR, SECOND } from '../dist/lib/units.js';

export const REPOS = ['monorepo', 'android', 'firmware', 'web', 'infra'].map((name) => `acme/${name}`);
/** Only the oldest build has this word, so a search for it reads every build. */
export const RARE_WORD = 'zeppelin';
const USERS = 400;
/** About this many branches are in use at a time, and one is replaced for every `BUILDS_PER_BRANCH` builds. */
const OPEN_BRANCHES = 300;
const BUILDS_PER_BRANCH = 20;
const RUNNING_BUILDS = 5;
/** This is a little under the default `build-retention`, so that nothing expires during a run. */
const SPAN_MS = 29 * DAY;
const COMMANDS = ['test', 'test', 'test', 'build', 'build', 'run', 'query'];
const TYPICAL_SECONDS: Record<string, number> = { test: 150, build: 60, run: 20, query: 2 };

let seed = 1;

/** Returns a number from 0 up to 1. */
export function random(): number {
  seed = (seed * 48_271) % 2_147_483_647;
  return seed / 2_147_483_647;
}

/** Returns an index below `count`. Low ones are much more likely. */
export function pickSkewed(count: number): number {
  return Math.floor(count * random() ** 2.5);
}

/** Returns start times in ascending order. Weekdays and the hours of daylight in UTC have the most. */
function generateStartTimes(count: number, now: number): number[] {
  const times: number[] = [];
  while (times.length < count) {
    const date = new Date(now - HOUR - Math.floor(random() * SPAN_MS));
    const weight = (date.getUTCDay() % 6 === 0 ? 0.15 : 1) * (Math.abs(date.getUTCHours() - 13) < 6 ? 1 : 0.25);
    if (random() < weight) times.push(date.getTime());
  }
  return times.sort((a, b) => a - b);
}

function pickOutcome(isMain: boolean): BuildOutcome | null {
  const draw = random();
  if (draw < 0.003) return null;
  if (draw < 0.006) return 'ended';
  if (draw < 0.06) return 'cancelled';
  return draw < (isMain ? 0.1 : 0.24) ? 'failed' : 'succeeded';
}

/** Yields the rows of builds, oldest first. What they do not vary, such as their options, comes from `template`. */
export function* generateBuilds(template: BuildRow, count: number, now: number): Generator<BuildRow> {
  const templateFacts: BuildFacts = JSON.parse(template.facts);
  for (const [index, at] of generateStartTimes(count, now).entries()) {
    const digits = hash('sha256', `build ${index}`);
    const id = digits.replace(/^(.{8})(.{4})(.{4})(.{4})(.{12}).*/, '$1-$2-$3-$4-$5');
    const isCi = random() < 0.45;
    const isMain = random() < (isCi ? 0.35 : 0.1);
    const change = Math.floor(index / BUILDS_PER_BRANCH + random() * OPEN_BRANCHES);
    const user = isCi ? 'ci' : `dev${pickSkewed(USERS)}`;
    const repo = isMain ? pickSkewed(REPOS.length) : Math.max(0, (change % 8) - 3);
    const command = COMMANDS[Math.floor(random() * COMMANDS.length)] as string;
    const scale = Math.exp(2 * (random() + random() - 1)) * (isCi ? 2 : 1) * (1.3 - (0.5 * index) / count);
    const durationMs = Math.round((TYPICAL_SECONDS[command] as number) * SECOND * scale);
    const isRunning = index >= count - RUNNING_BUILDS;
    const outcome = isRunning ? null : pickOutcome(isMain);
    const facts: BuildFacts = {
      ...templateFacts,
      command,
      user,
      host: isCi ? `runner-${index % 60}` : `${user}-laptop`,
      patterns: [index === 0 ? `//${RARE_WORD}/...` : `//services/s${pickSkewed(200)}/...`],
      branch: isMain ? 'main' : `change-${change}`,
      commit: hash('sha1', `commit ${Math.floor(index / 3)}`),
      repo: `https://github.com/${REPOS[repo]}.git`,
      metadata: [...(templateFacts.metadata ?? []), ['ROLE', isCi ? 'CI' : 'DEVELOPER']],
      startedAt: at,
      finishedAt: outcome ? at + durationMs : undefined,
    };
    const lookups = command === 'query' ? 0 : 20 + pickSkewed(4000);
    const hits = Math.floor(lookups * Math.min(1, (isCi ? 0.8 : 0.6) + (0.1 * index) / count + 0.2 * random()));
    const executions = lookups - hits;
    const activeAt = Math.min(now, at + durationMs);
    yield {
      ...template,
      ...computeFactColumns({ ...template, id }, facts),
      id,
      outcome,
      created_at: at,
      active_at: activeAt,
      // A running build has to stay so for the whole benchmark.
      heard_at: isRunning ? now + DAY : activeAt,
      summarized_at: isRunning ? 0 : activeAt,
      requests: 3 * lookups,
      hits,
      misses: executions,
      executions,
      saved_ms: hits * 2500,
      queue_waits: executions,
      queued_ms: Math.floor(executions * (200 + 3000 * random() * Math.sin(at / (3 * DAY)) ** 2)),
      // The copies have no events, logs or requests of their own.
      log_version: '',
      console_bytes: 0,
      event_bytes: 10_000,
      request_bytes: 0,
    };
  }
}

/** Returns what the causes of its misses cost a build. */
export function generateCosts({ misses }: BuildRow): StoredCost[] {
  const sources = new Set(Array.from({ length: 1 + pickSkewed(8) }, () => pickSkewed(5000)));
  const actions = Math.ceil(misses / sources.size);
  const costs = [...sources].map(
    (n): StoredCost => ['input', `lib/p${n}/s.cc`, 900 * actions, actions, 0, 1, `//lib/p${n}`],
  );
  return random() < 0.1 ? [['env', 'PATH', 900 * actions, actions, 0, 1, '//lib/p0'], ...costs] : costs;
}
