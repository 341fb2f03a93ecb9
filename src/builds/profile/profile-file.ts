import { SECOND } from '../../lib/units.ts';
import { getBuildState } from '../build-queries.ts';
import type { BuildRow } from '../tables.ts';
import type { BuildFacts, FileRef } from '../views.ts';
import { NoProfileError } from './profile-errors.ts';

export type ProfileBlob = NonNullable<FileRef['blob']>;

/** Bazel names the profile `command.profile.gz`, `command.profile.json` or, with `--profile`, after the file. */
const PROFILE_NAME = /^command[.-].*profile|profile(\.json)?(\.gz)?$|\.json(\.gz)?$/;
/** Bazel reports that a build has finished, then uploads the profile, and only then names it. */
const NAMING_DELAY = 30 * SECOND;

/** Returns the blob that a build names as its profile, or the reason that there is none. */
export function findProfileBlob(build: BuildRow, now: number): ProfileBlob | NoProfileError {
  const { logs, tool = '' }: BuildFacts = JSON.parse(build.facts);
  const state = getBuildState(build, now);
  if (build.publisher === null) {
    return new NoProfileError(
      'absent',
      'This build sent no build events, so its profile cannot be found. Run Bazel with --bes_backend.',
    );
  }
  // A second attempt under the same id still has the logs of the first.
  if (state === 'running' || (!logs && tool.startsWith('bazel') && build.active_at > now - NAMING_DELAY)) {
    return new NoProfileError('pending', 'Bazel sends its profile and its critical path after the build ends.');
  }
  if (!logs) {
    return new NoProfileError(
      'absent',
      "The build's events end without naming a profile. Bazel names it last, so a build that was cut off has none.",
    );
  }
  const file =
    logs.find(({ name }) => name.startsWith('command.profile')) ?? logs.find(({ name }) => PROFILE_NAME.test(name));
  if (!file) {
    return new NoProfileError('absent', 'Bazel wrote no profile. To get one, pass --generate_json_trace_profile.');
  }
  return (
    file.blob ??
    new NoProfileError(
      'not-uploaded',
      "Bazel wrote a profile, but left it on the client's machine. To have it uploaded, set --remote_cache or --remote_executor to the gRPC address of this server, with a credential if it takes them.",
    )
  );
}
