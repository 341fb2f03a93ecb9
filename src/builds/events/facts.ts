import { type Timestamp, timestampMs } from '@bufbuild/protobuf/wkt';
import type { BuildEvent, Item } from '../../protocol/proto/bazel-events.ts';
import { toStorableText } from '../tables.ts';
import type { BuildFacts, BuildOutcome } from '../views.ts';
import { findEnterpriseRepo, hasCiVariables, parseClientVariables } from './ci-variables.ts';
import { KEPT_VARIABLES } from './kept-variables.ts';

/*
 * A fact is one field of `BuildFacts`: something that the events report about the build as a whole, such as its user,
 * branch or exit code.
 */

/**
 * For each fact, the keys of `--build_metadata` and of the workspace status that give it. A value from these keys
 * overrides one from the environment variables of the Bazel client. The user is an exception: see `setUser`.
 */
const METADATA_NAMES = {
  user: ['USER', 'BUILD_USER'],
  host: ['HOST', 'BUILD_HOST'],
  branch: ['BRANCH_NAME', 'GIT_BRANCH', 'BUILD_SCM_BRANCH'],
  defaultBranch: ['DEFAULT_BRANCH', 'GIT_DEFAULT_BRANCH', 'GIT_REPO_DEFAULT_BRANCH'],
  commit: ['COMMIT_SHA', 'GIT_COMMIT', 'BUILD_SCM_REVISION'],
  repo: ['REPO_URL', 'BUILD_SCM_REMOTE'],
  parent: ['PARENT_INVOCATION_ID'],
};
const MAX_LIST_LENGTH = 300;
const MAX_VALUE_LENGTH = 1024;
const MAX_MESSAGE_LENGTH = 8192;
/** This is over 2,000 years, so no real time exceeds it, and it is far below the largest safe integer. */
const MAX_MS = 2 ** 46;
const EXIT_CODE_INTERRUPTED = 8;

type MetadataSource = 'buildMetadata' | 'workspaceStatus';

/** Updates `facts` from one Bazel event. Returns the build's outcome if the event reports it. */
export function addFacts(
  facts: BuildFacts,
  { id, payload: { case: kind, value } }: BuildEvent,
): BuildOutcome | undefined {
  if (id?.id.case === 'pattern') facts.patterns ??= truncateList(id.id.value.pattern);
  switch (kind) {
    case 'started':
      facts.tool = toStorableText(`bazel ${value.buildToolVersion}`.trim());
      facts.command = toStorableText(value.command);
      facts.startedAt = toEpochMs(value.startTime, value.startTimeMillis);
      facts.workspace = toStorableText(value.workspaceDirectory) || undefined;
      facts.account = toStorableText(value.user) || facts.account;
      facts.user ||= toStorableText(value.user);
      facts.host ||= toStorableText(value.host);
      break;
    case 'unstructuredCommandLine': {
      const variables = parseClientVariables(value.args);
      // Like `METADATA_NAMES`, `KEPT_VARIABLES` maps each fact to the names that may give it.
      const { user, ...factsFromEnvironment } = pickFacts(variables, KEPT_VARIABLES);
      // Older versions of Bazel do not name the account in `started`.
      facts.account ||= toStorableText(variables.get('USER') ?? '') || undefined;
      setUser(facts, user, 'environment');
      const enterpriseRepo = findEnterpriseRepo(variables);
      if (enterpriseRepo) factsFromEnvironment.repo = toStorableText(enterpriseRepo);
      facts.hasCiVariables = hasCiVariables(variables);
      Object.assign(facts, { ...factsFromEnvironment, ...getFactsFromMetadata(facts) });
      break;
    }
    case 'optionsParsed':
      facts.options = truncateList([...value.explicitStartupOptions, ...value.cmdLine]);
      break;
    case 'workspaceStatus':
      addMetadata(facts, value.item, kind);
      break;
    case 'buildMetadata':
      addMetadata(facts, value.metadata, kind);
      break;
    case 'buildMetrics':
      facts.timings = {
        cpuMs: Number(value.timingMetrics?.cpuTimeInMs ?? 0),
        analysisMs: Number(value.timingMetrics?.analysisPhaseTimeInMs ?? 0),
        executionMs: Number(value.timingMetrics?.executionPhaseTimeInMs ?? 0),
        actions: Number(value.actionSummary?.actionsExecuted ?? 0),
      };
      break;
    case 'finished': {
      const code = value.exitCode?.code ?? (value.overallSuccess ? 0 : 1);
      facts.finishedAt = toEpochMs(value.finishTime, value.finishTimeMillis);
      facts.exit = toStorableText(value.exitCode?.name ?? '');
      facts.failure = value.failureDetail && toStorableText(value.failureDetail.message, MAX_MESSAGE_LENGTH);
      if (code === 0) return 'succeeded';
      return code === EXIT_CODE_INTERRUPTED ? 'cancelled' : 'failed';
    }
  }
  return undefined;
}

/** Reads a time from either of its fields. Newer versions of Bazel send a `Timestamp`, and older ones milliseconds. */
export function toEpochMs(time: Timestamp | undefined, ms: bigint): number {
  return clampMs(time ? timestampMs(time) : Number(ms));
}

/** Rounds and clamps a time or a duration from a client, so that it always fits an integer column. */
export function clampMs(ms: number): number {
  return Math.min(Math.max(0, Math.round(ms)), MAX_MS);
}

function addMetadata(facts: BuildFacts, items: readonly Item[], source: MetadataSource): void {
  const added = items
    .slice(0, MAX_LIST_LENGTH)
    .map(({ key, value }): [string, string] => [toStorableText(key), toStorableText(value, MAX_VALUE_LENGTH)]);
  const merged = new Map(facts.metadata);
  // If both have a key, `--build_metadata` wins over the workspace status, whichever arrives first.
  for (const [key, value] of added) if (source === 'buildMetadata' || !merged.get(key)) merged.set(key, value);
  facts.metadata = [...merged].slice(0, MAX_LIST_LENGTH);
  Object.assign(facts, getFactsFromMetadata(facts));
  setUser(facts, pickMetadataFacts(added).user, source);
}

/**
 * `--build_metadata` wins over the workspace status, and that over the environment, in which a CI's actor comes first.
 * But Bazel itself puts the operating system's account in the status, such as `runner`, and that is only a last resort.
 */
function setUser(facts: BuildFacts, user: string | undefined, source: MetadataSource | 'environment'): void {
  if (!user) return;
  if (source === 'buildMetadata') Object.assign(facts, { user, hasExplicitUser: true });
  else if (source === 'workspaceStatus' && user === facts.account) facts.user ||= user;
  else if (facts.hasExplicitUser) return;
  else Object.assign(facts, { user, hasExplicitUser: source === 'workspaceStatus' || undefined });
}

/** Returns all that the build's metadata says, except its user. */
function getFactsFromMetadata({ metadata = [] }: BuildFacts): BuildFacts {
  const { user, ...others } = pickMetadataFacts(metadata);
  return others;
}

function pickMetadataFacts(metadata: readonly [string, string][]): BuildFacts {
  // Bazel's workspace status marks a key as stable with the prefix STABLE_.
  return pickFacts(new Map(metadata.map(([name, value]) => [name.replace(/^STABLE_/, ''), value])), METADATA_NAMES);
}

/** Sets each fact from the first of its names that has a non-empty value. A fact with no such name is left out. */
function pickFacts(values: ReadonlyMap<string, string>, namesByFact: Record<string, string[]>): BuildFacts {
  const found = Object.entries(namesByFact).map(([fact, names]) => [
    fact,
    toStorableText(names.map((name) => values.get(name)).find(Boolean) ?? ''),
  ]);
  return Object.fromEntries(found.filter(([, value]) => value));
}

function truncateList(texts: readonly string[]): string[] {
  return texts.slice(0, MAX_LIST_LENGTH).map((text) => toStorableText(text, MAX_VALUE_LENGTH));
}
