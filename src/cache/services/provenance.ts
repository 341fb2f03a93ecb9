import { create, fromBinary, toBinary } from '@bufbuild/protobuf';
import { BinaryWriter, WireType } from '@bufbuild/protobuf/wire';
import { KilnError } from '../../lib/errors.ts';
import { tryOrError } from '../../lib/results.ts';
import { type EntryOrigin, EntryOriginSchema } from '../../protocol/proto/builds.ts';
import type { ActionResult } from '../../protocol/proto/reapi.ts';
import { EncodedResult, ORIGIN_FIELD } from '../../protocol/wire/encoded-result.ts';
import { peekField, viewSpan } from '../../protocol/wire/field-cursor.ts';

/*
 * A result's origin says who wrote it and when. The UI shows it, and `kiln purge` uses it to hide the results of one
 * caller or invocation. It is stored inside the `ActionResult`, so that it is as durable as the result in every kind of
 * action cache. It uses a field number that the protocol does not define, and clients can neither set it nor see it.
 */

/** `worker` is set if the result came from remote execution. `ScopedActionCache` sets `scope` and `actionHash`. */
export type ResultOrigin = Pick<EntryOrigin, 'caller' | 'invocation' | 'at'> &
  Partial<Pick<EntryOrigin, 'worker' | 'scope' | 'actionHash'>>;

const NO_ORIGIN = new Uint8Array(0);
const MAX_INVOCATION_LENGTH = 256;

/** The origin of an entry that the server makes itself. With none, it would count as older than every purge. */
export function createServerOrigin(at: number): ResultOrigin {
  return { caller: '', invocation: '', at };
}

/** Encodes a result with this origin, replacing any origin that the result already has. */
export function withOrigin(result: ActionResult, origin: ResultOrigin): EncodedResult {
  const invocation = origin.invocation.slice(0, MAX_INVOCATION_LENGTH);
  const encoded = toBinary(EntryOriginSchema, create(EntryOriginSchema, { ...origin, invocation }));
  const field = {
    no: ORIGIN_FIELD,
    wireType: WireType.LengthDelimited,
    data: new BinaryWriter().bytes(encoded).finish(),
  };
  return EncodedResult.encode({ ...result, $unknown: [...(withoutOrigin(result).$unknown ?? []), field] });
}

export function withoutOrigin(result: ActionResult): ActionResult {
  const { $unknown = [], ...known } = result;
  const others = $unknown.filter(({ no }) => no !== ORIGIN_FIELD);
  return others.length > 0 ? { ...known, $unknown: others } : known;
}

/** Returns undefined if the origin is malformed, or absent as in an entry that another program wrote. */
export function decodeOrigin({ origin }: EncodedResult): ResultOrigin | undefined {
  const decoded = origin && tryOrError(() => fromBinary(EntryOriginSchema, viewSpan(origin)));
  return decoded instanceof KilnError ? undefined : decoded;
}

/** Whether a result that the action cache served is a cache scope's own, and not a shared one. */
export function isFromScope({ origin }: EncodedResult): boolean {
  return origin !== undefined && peekField(viewSpan(origin), EntryOriginSchema.field.scope.number).length > 0;
}

/** Returns the bytes of the origin's invocation id without decoding them, because this runs for every recorded hit. */
export function peekOriginInvocation({ origin }: EncodedResult): Uint8Array {
  return origin ? peekField(viewSpan(origin), EntryOriginSchema.field.invocation.number) : NO_ORIGIN;
}
