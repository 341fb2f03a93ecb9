import { randomUUID } from 'node:crypto';
import { SECOND } from '../../../lib/units.ts';
import type { PullRequestType } from '../file/actions.ts';
import type { WorkflowTrigger } from '../triggers.ts';
import type { GitHubClient } from './client.ts';
import {
  createPullTrigger,
  createReviewTrigger,
  getTypesSoFar,
  type PullPayload,
  parseIssueEvents,
  parsePulls,
  parseReviews,
} from './payloads.ts';

/*
 * Finds, by polling, the events of pull requests that webhooks would have delivered. Even a comment updates a pull
 * request, so an update only prompts a closer look: its state is compared with the last one seen, and its reviews and
 * issue events are read. The events show what the state cannot, such as a close and a reopening between two polls.
 */

/** What the last poll knew of a repository's pull requests. */
export interface PullsState {
  /** Every update before this time has been handled. */
  readonly pullsChangedAt: string;
  /** The open pull requests, most recently updated first. */
  readonly pulls: readonly PolledPull[];
  /** Whether `pulls` also has those that were open before polling began. */
  readonly hasOlderPulls?: boolean;
}

interface PolledPull {
  readonly number: number;
  /** The pull request's head commit. */
  readonly commit: string;
  /** The branch that the pull request would merge into. */
  readonly base: string;
  /** The event types that the state implies, such as `ready_for_review` for a pull request that is not a draft. */
  readonly types: readonly PullRequestType[];
  readonly updatedAt?: string;
  /**
   * GitHub's times are in whole seconds, so a pull request can change again with no new `updated_at`. Each update
   * therefore gets a second look, by the next poll.
   */
  readonly needsSecondLook?: boolean;
  /** Reviews and issue events before the time `from` have been handled, and so have those at it that have these keys. */
  readonly handled?: { readonly from: number; readonly keys: readonly string[] };
}

export interface PullChanges {
  readonly state: PullsState;
  /** Each event has the key that deduplicates it. A random key never matches another. */
  readonly events: [key: string, trigger: WorkflowTrigger][];
  /** The numbers of the pull requests that have been closed. */
  readonly closed: readonly number[];
}

const MAX_TRACKED_PULLS = 1000;
/** Each look takes two requests or more. The next poll goes on with any further pull requests. */
const MAX_LOOKS_PER_POLL = 50;

/** The type of webhook that goes with each issue event. */
const ISSUE_EVENT_TYPES = new Map<string, PullRequestType>([
  ['reopened', 'reopened'],
  ['base_ref_changed', 'edited'],
  ['ready_for_review', 'ready_for_review'],
  ['auto_merge_enabled', 'auto_merge_enabled'],
]);

/** `previousRefs` has the commit of each ref, by its full name, as the last poll found it. */
export async function findPullChanges(
  github: GitHubClient,
  previous: PullsState,
  previousRefs: ReadonlyMap<string, string>,
  signal: AbortSignal,
): Promise<PullChanges> {
  const since = Math.floor(Date.parse(previous.pullsChangedAt) / SECOND) * SECOND;
  const isRecent = ({ updated_at }: PullPayload): boolean => Date.parse(updated_at) >= since;
  const older = previous.hasOlderPulls ? [] : await github.listPulls('open', { parse: parsePulls, signal });
  const recent = await github.listPulls('all', { parse: parsePulls, signal, needsMore: isRecent });
  // A pull request can be listed twice, and its later listing is the newer.
  const listed = [...new Map([...older, ...recent].map((pull) => [pull.number, pull])).values()].sort(
    (a, b) => Date.parse(a.updated_at) - Date.parse(b.updated_at),
  );

  // The map's order is that of the updates, the oldest first.
  const tracked = new Map(previous.pulls.toReversed().map((pull) => [pull.number, pull]));
  const events: PullChanges['events'] = [];
  const closed: number[] = [];
  const knowsAllOpen = previous.hasOlderPulls === true && previous.pulls.length < MAX_TRACKED_PULLS;
  let looks = 0;
  for (const pull of listed) {
    const before = tracked.get(pull.number);
    if (pull.state !== 'open') {
      if (tracked.delete(pull.number)) closed.push(pull.number);
    } else if (!before?.updatedAt && !isRecent(pull)) {
      tracked.set(pull.number, toPolledPull(pull));
    } else if (needsLook(before, pull) && ++looks <= MAX_LOOKS_PER_POLL) {
      const found = await lookAtPull(github, pull, { before, since, previousRefs, knowsAllOpen, signal });
      events.push(...found.events);
      tracked.delete(pull.number);
      tracked.set(pull.number, found.polled);
    }
  }
  const newest = listed.at(-1);
  const isCaughtUp = newest && isRecent(newest) && looks <= MAX_LOOKS_PER_POLL;
  const state = {
    pullsChangedAt: isCaughtUp ? newest.updated_at : previous.pullsChangedAt,
    pulls: [...tracked.values()].reverse().slice(0, MAX_TRACKED_PULLS),
    hasOlderPulls: true,
  };
  return { state, events, closed };
}

function toPolledPull(pull: PullPayload): PolledPull {
  const { number, head, base, updated_at } = pull;
  return { number, commit: head.sha, base: base.ref, types: getTypesSoFar(pull), updatedAt: updated_at };
}

function needsLook(before: PolledPull | undefined, pull: PullPayload): boolean {
  if (before?.updatedAt !== pull.updated_at || before.needsSecondLook) return true;
  const current = toPolledPull(pull);
  return diffPull(before, current).length > 0 || before.types.length !== current.types.length;
}

interface LookContext {
  readonly before: PolledPull | undefined;
  /** The time up to which earlier polls handled the updates of all pull requests. */
  readonly since: number;
  readonly previousRefs: ReadonlyMap<string, string>;
  /** Whether the last poll knew every pull request that was open. */
  readonly knowsAllOpen: boolean;
  readonly signal: AbortSignal;
}

/** Returns the events of an open pull request since it was last seen, and the state to remember. */
async function lookAtPull(
  github: GitHubClient,
  pull: PullPayload,
  context: LookContext,
): Promise<{ events: PullChanges['events']; polled: PolledPull }> {
  const { before, since, signal } = context;
  const current = toPolledPull(pull);
  const history = await github.listIssueEvents(pull.number, { parse: parseIssueEvents, signal });
  const issueEvents = (history ?? []).map((event) => ({
    ...event,
    key: `event ${event.id}`,
    at: Date.parse(event.created_at),
  }));
  // A review that is still a draft has no time, and NaN is never new.
  const reviews = (await github.listReviews(pull.number, { parse: parseReviews, signal })).map((review) => ({
    ...review,
    key: `review ${review.id}`,
    at: Date.parse(review.submitted_at ?? ''),
  }));
  const { from, keys } = before?.handled ?? {
    from: before?.updatedAt ? Date.parse(before.updatedAt) + SECOND : since,
    keys: [] as string[],
  };
  const isNew = ({ at, key }: { at: number; key: string }): boolean => at >= from && !keys.includes(key);

  // An event that the state no longer bears out, such as `ready_for_review` of what is a draft again, starts nothing.
  const reported = issueEvents.filter(isNew).flatMap(({ event, actor }) => {
    const type = ISSUE_EVENT_TYPES.get(event);
    return type && current.types.includes(type) ? [{ type, actor }] : [];
  });
  const implied = before ? diffPull(before, current) : getTypesOfUnknownPull(pull, context);
  // Without the events, a reopening still shows if a poll saw the pull request closed.
  if (!history && !before && context.knowsAllOpen && !implied.includes('opened')) implied.push('reopened');
  const types = [...new Set([...implied, ...reported.map(({ type }) => type)])];
  const actor = reported.at(-1)?.actor ?? pull.user;
  const events: PullChanges['events'] = [];
  if (types.length > 0) events.push([randomUUID(), createPullTrigger(pull, types, actor?.login)]);
  for (const review of reviews.filter(isNew)) {
    const trigger = createReviewTrigger(pull, review);
    if (trigger) events.push([review.key, trigger]);
  }

  const items = [...issueEvents, ...reviews].filter(({ at }) => at >= from);
  const latest = Math.max(from, ...items.map(({ at }) => at));
  const handled = { from: latest, keys: items.filter(({ at }) => at === latest).map(({ key }) => key) };
  return { events, polled: { ...current, handled, needsSecondLook: before?.updatedAt !== pull.updated_at } };
}

/** Returns the types of webhook event that GitHub sends for such a change. `synchronize` means a new head commit. */
function diffPull(before: PolledPull, current: PolledPull): PullRequestType[] {
  return [
    ...(before.commit === current.commit ? [] : ['synchronize' as const]),
    ...(before.base === current.base ? [] : ['edited' as const]),
    ...current.types.filter((type) => !before.types.includes(type)),
  ];
}

/** A pull request with no earlier state is new, or was closed, or is beyond `MAX_TRACKED_PULLS`. */
function getTypesOfUnknownPull(pull: PullPayload, { since, previousRefs }: LookContext): PullRequestType[] {
  const { created_at, updated_at, head, base, auto_merge } = pull;
  if (Date.parse(created_at) >= since)
    return [
      'opened',
      // GitHub does not say which commit a pull request was opened with, so any update since then may have been a push.
      ...(updated_at === created_at ? [] : ['synchronize' as const]),
      ...(auto_merge ? ['auto_merge_enabled' as const] : []),
    ];
  const isFork = head.repo?.id !== base.repo?.id;
  return !isFork && previousRefs.get(`refs/heads/${head.ref}`) !== head.sha ? ['synchronize'] : [];
}
