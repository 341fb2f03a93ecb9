import { create } from '@bufbuild/protobuf';
import { anyPack, anyUnpack } from '@bufbuild/protobuf/wkt';
import { Code, KilnError } from '../../lib/errors.ts';
import { PreconditionFailureSchema, type Status } from '../../protocol/proto/status.ts';

/*
 * The error by which a runner tells `kiln remote` which repositories it cannot fetch, so that the command can send them
 * through the CAS. A repository is named by its path in the checkout, which is empty for the main one.
 */

/** An older runner gives no paths, and an older `kiln remote` reads none, so the message must start with this. */
const MESSAGE_PREFIX = 'the runner cannot fetch the repository';
const VIOLATION_TYPE = 'UNFETCHABLE';

export class UnfetchableError extends KilnError {
  readonly reason: string;
  readonly paths: readonly string[];

  /** `reason` is git's error for the first of the paths. */
  constructor(reason: string, paths: readonly string[]) {
    const violations = paths.map((subject) => ({ type: VIOLATION_TYPE, subject }));
    super(Code.FAILED_PRECONDITION, `${MESSAGE_PREFIX}${paths[0] ? ` of the submodule ${paths[0]}` : ''}: ${reason}`, {
      details: [anyPack(PreconditionFailureSchema, create(PreconditionFailureSchema, { violations }))],
    });
    this.reason = reason;
    this.paths = paths;
  }
}

/** Returns the paths of the repositories that a run failed to fetch. It is empty if the run had any other outcome. */
export function getUnfetchablePaths(status: Status | undefined): string[] {
  if (!status?.message.startsWith(MESSAGE_PREFIX)) return [];
  const violations = status.details.flatMap((detail) => anyUnpack(detail, PreconditionFailureSchema)?.violations ?? []);
  const paths = violations.filter(({ type }) => type === VIOLATION_TYPE).map(({ subject }) => subject);
  return paths.length > 0 ? paths : [''];
}
