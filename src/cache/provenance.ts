import { create, fromBinary, toBinary } from '@bufbuild/protobuf';
import { BinaryReader, BinaryWriter, WireType } from '@bufbuild/protobuf/wire';
import { KilnError } from '../core/errors.ts';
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

export function withoutOrigin(result: ActionResult): ActionResult {
  if (!result.$unknown) return result;
  const { $unknown, ...known } = result;
  const others = $unknown.filter(({ no }) => no !== ORIGIN_FIELD);
  return others.length > 0 ? { ...known, $unknown: others } : known;
}

/** An entry that another program wrote has none. */
export function originOf({ $unknown }: ActionResult): Origin | undefined {
  const field = $unknown?.find(({ no }) => no === ORIGIN_FIELD);
  const origin = field && attempt(() => fromBinary(EntryOriginSchema, new BinaryReader(field.data).bytes()));
  return origin instanceof KilnError ? undefined : origin;
}
