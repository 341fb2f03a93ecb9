import { create, fromBinary, toBinary } from '@bufbuild/protobuf';
import { BinaryWriter, WireType } from '@bufbuild/protobuf/wire';
import { KilnError } from '../core/errors.ts';
import { freeze, onceIfFrozen } from '../core/frozen.ts';
import { fieldOf } from '../core/message-field.ts';
import { attempt } from '../core/outcomes.ts';
import { type EntryOrigin, EntryOriginSchema } from '../proto/builds.ts';
import type { ActionResult } from '../proto/reapi.ts';

/*
 * An entry's origin is inside its result, so that it is as durable as the result in every kind of action cache. It is
 * a field that the protocol does not have, and clients neither set it nor see it.
 */

export type Origin = Omit<EntryOrigin, '$typeName' | 'worker'> & { readonly worker?: string };

/** Part of the stored format. */
const ORIGIN_FIELD = 2001;
const NO_ORIGIN = new Uint8Array(0);
const MAX_INVOCATION_LENGTH = 256;

/** A copy of `result` that has this origin, and no other. */
export function withOrigin(result: ActionResult, origin: Origin): ActionResult {
  const invocation = origin.invocation.slice(0, MAX_INVOCATION_LENGTH);
  const encoded = toBinary(EntryOriginSchema, create(EntryOriginSchema, { ...origin, invocation }));
  const field = {
    no: ORIGIN_FIELD,
    wireType: WireType.LengthDelimited,
    data: new BinaryWriter().bytes(encoded).finish(),
  };
  return { ...result, $unknown: [...(withoutOrigin(result).$unknown ?? []), field] };
}

export const withoutOrigin = onceIfFrozen((result: ActionResult): ActionResult => {
  if (!result.$unknown) return result;
  const { $unknown, ...known } = result;
  const others = $unknown.filter(({ no }) => no !== ORIGIN_FIELD);
  const plain = others.length > 0 ? { ...known, $unknown: others } : known;
  return Object.isFrozen(result) ? freeze(plain) : plain;
});

/** An entry that another program wrote has none. */
export function originOf(result: ActionResult): Origin | undefined {
  const encoded = encodedOrigin(result);
  const origin = encoded && attempt(() => fromBinary(EntryOriginSchema, encoded));
  return origin instanceof KilnError ? undefined : origin;
}

/** The origin's invocation, undecoded. Every hit of a build pays for this. */
export function writerOf(result: ActionResult): Uint8Array {
  return fieldOf(encodedOrigin(result) ?? NO_ORIGIN, EntryOriginSchema.field.invocation.number);
}

/** An unknown field's data begins with its length, a varint. */
function encodedOrigin({ $unknown }: ActionResult): Uint8Array | undefined {
  const data = $unknown?.find(({ no }) => no === ORIGIN_FIELD)?.data;
  return data?.subarray(data.findIndex((byte) => byte < 128) + 1);
}
