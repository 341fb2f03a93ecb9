import { SerialQueue } from '../../lib/async/serial-queue.ts';
import { Code, errorMessage, hasCode, KilnError, quote } from '../../lib/errors.ts';
import { parseDigestText } from '../../protocol/resource-name.ts';
import { createQueueLimit } from '../../protocol/status.ts';
import { getBuildState, toBuildView } from '../build-queries.ts';
import type { BuildsDeps } from '../deps.ts';
import type { BlobsByInstance } from '../explain/action-reader.ts';
import { type ActionSources, loadBuildActions } from '../history/build-actions.ts';
import type { BuildRow } from '../tables.ts';
import { listTimingFindings } from './findings.ts';
import { createOversizedProfileError, NoProfileError } from './profile-errors.ts';
import { findProfileBlob, type ProfileBlob } from './profile-file.ts';
import { type Profile, readProfile } from './profile-reader.ts';
import { getTimingVersion, readStoredTiming, readStoredTrace, storeTiming } from './stored-timing.ts';
import { summarizeProfile, summarizeRecords } from './timing-summary.ts';
import type { BuildTiming, TimingSummary } from './views.ts';

type Deps = Pick<BuildsDeps, 'db' | 'limits' | 'clock'> & ActionSources & { readonly getBlobStore: BlobsByInstance };

interface Caller {
  readonly signal: AbortSignal;
  readonly canSee: (instance: string) => Promise<boolean>;
}

interface Outcome {
  readonly summary: TimingSummary;
  /** The JSON of the trace, if the profile was read just now. */
  readonly trace?: Uint8Array;
  /** The failure of a store that kept the profile from being read, or the summary from being stored. */
  readonly outage?: unknown;
}

const MAX_QUEUED_BUILDS = 64;

/** Says where the time of builds went. It stores the summary of a finished build, which then outlives the profile's blob. */
export class BuildTimings {
  readonly #deps: Deps;
  /** One build is summarized at a time, which bounds the memory. */
  readonly #queue = new SerialQueue(createQueueLimit('profiles', MAX_QUEUED_BUILDS));

  constructor(deps: Deps) {
    this.#deps = deps;
  }

  async getTiming(build: BuildRow, caller: Caller): Promise<BuildTiming> {
    const { summary } = await this.#load(build, await this.#findVisibleProfile(build, caller), caller.signal);
    const { durationMs: elapsedMs, facts } = toBuildView(build, this.#deps.clock.now());
    return { elapsedMs, findings: listTimingFindings({ ...summary, elapsedMs, facts }), ...summary };
  }

  /** Returns the JSON of the build's `ProfileTrace`. Throws NOT_FOUND, with the reason, if it has none. */
  async getTrace(build: BuildRow, caller: Caller): Promise<Uint8Array> {
    const { summary, trace } = await this.#load(build, await this.#findVisibleProfile(build, caller), caller.signal);
    const found = summary.profile && (trace ?? (await readStoredTrace(this.#deps.db, build.id)));
    if (!found) throw new KilnError(Code.NOT_FOUND, summary.problem ?? "the build's profile has expired");
    return found;
  }

  /** Reads a finished build's profile before the cache evicts it. Throws if that should be tried again. */
  async record(build: BuildRow, signal: AbortSignal): Promise<void> {
    const blob = findProfileBlob(build, this.#deps.clock.now());
    if (blob instanceof NoProfileError) return;
    const { outage } = await this.#load(build, blob, signal);
    if (outage) throw outage;
  }

  /** A build may name a blob of any instance, so being allowed to see the build is not enough. */
  async #findVisibleProfile(build: BuildRow, { canSee }: Caller): Promise<ProfileBlob | NoProfileError> {
    const blob = findProfileBlob(build, this.#deps.clock.now());
    if (blob instanceof NoProfileError || (await canSee(blob.instance))) return blob;
    return new NoProfileError(
      'hidden',
      'The profile is in an instance that you may not read. Ask an admin for access.',
    );
  }

  async #load(build: BuildRow, blob: ProfileBlob | NoProfileError, signal: AbortSignal): Promise<Outcome> {
    // A summary that holds only for this moment or this caller is not stored.
    const isRunning = getBuildState(build, this.#deps.clock.now()) === 'running';
    if (blob instanceof NoProfileError && (isRunning || blob.status === 'pending' || blob.status === 'hidden')) {
      return this.#queue.run(async () => ({ summary: await this.#summarize(build, blob, signal) }));
    }
    const { db, limits } = this.#deps;
    const version = getTimingVersion(build);
    const source = blob instanceof NoProfileError ? '' : `${blob.digest} ${blob.instance}`;
    const readCurrent = async (): Promise<{ isCurrent: boolean; summary?: TimingSummary }> => {
      const stored = await readStoredTiming(db, build.id);
      if (stored?.source !== source) return { isCurrent: false };
      // An unusable profile is read again if the limit on its size has changed.
      const isFinal = stored.summary.profileStatus !== 'unusable' || stored.maxSize === limits.profileSize;
      return { isCurrent: stored.version === version && isFinal, summary: stored.summary };
    };
    const early = await readCurrent();
    if (early.isCurrent && early.summary) return { summary: early.summary };
    return this.#queue.run(async () => {
      // A job ahead in the queue may have stored the summary.
      const stored = await readCurrent();
      if (stored.isCurrent && stored.summary) return { summary: stored.summary };
      const { profile, outage } = await this.#read(blob, signal);
      // A summary that lacks the build's last requests is better than one that lacks its profile.
      if (profile instanceof NoProfileError && stored.summary?.profile) return { summary: stored.summary };
      const summary = await this.#summarize(build, profile, signal);
      if (outage) return { summary, outage };
      const trace = profile instanceof NoProfileError ? undefined : Buffer.from(JSON.stringify(profile.trace));
      return storeTiming(db, build.id, { version, source, maxSize: limits.profileSize, summary }, trace).then(
        () => ({ summary, trace }),
        (error) => ({ summary, trace, outage: error }),
      );
    });
  }

  async #read(
    blob: ProfileBlob | NoProfileError,
    signal: AbortSignal,
  ): Promise<{ profile: Profile | NoProfileError; outage?: unknown }> {
    if (blob instanceof NoProfileError) return { profile: blob };
    const maxSize = this.#deps.limits.profileSize;
    const digest = parseDigestText(blob.digest, 'profile');
    if (digest.size > maxSize) return { profile: createOversizedProfileError(maxSize) };
    const chunks = this.#deps.getBlobStore(blob.instance)?.read(digest, { signal });
    if (!chunks) return { profile: createMissingProfileError(blob) };
    try {
      return { profile: await readProfile(chunks, maxSize, signal) };
    } catch (error) {
      signal.throwIfAborted();
      if (error instanceof NoProfileError) return { profile: error };
      if (hasCode(error, Code.NOT_FOUND, Code.DATA_LOSS)) return { profile: createMissingProfileError(blob) };
      const message = `The profile cannot be read now (${errorMessage(error)}). Try again later.`;
      return { profile: new NoProfileError('unusable', message), outage: error };
    }
  }

  async #summarize(build: BuildRow, profile: Profile | NoProfileError, signal: AbortSignal): Promise<TimingSummary> {
    signal.throwIfAborted();
    const { actions } = await loadBuildActions(this.#deps, build, { signal });
    return profile instanceof NoProfileError
      ? summarizeRecords(build, profile, actions)
      : summarizeProfile(build, profile, actions);
  }
}

function createMissingProfileError({ instance }: ProfileBlob): NoProfileError {
  const place = instance === '' ? 'the cache' : `the cache of the instance ${quote(instance)}`;
  return new NoProfileError(
    'missing',
    `The profile is not in ${place}. It was evicted before it was read, or its upload failed or was refused, which Bazel prints as a warning. Check that --remote_cache names this server.`,
  );
}
