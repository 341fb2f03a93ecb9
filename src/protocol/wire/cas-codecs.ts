import type { Digest } from '../digest.ts';
import type { DigestFunction } from '../digest-function.ts';
import {
  FindMissingBlobsRequestSchema,
  FindMissingBlobsResponseSchema,
  type GetTreeRequest,
  GetTreeRequestSchema,
  GetTreeResponseSchema,
} from '../proto/reapi.ts';
import type { Codec, EncodedMessage } from './codec.ts';
import { delimitedTag, FieldCursor, toSpan, varintTag } from './field-cursor.ts';
import { delimitedFieldSize, encodedDigestSize, FieldWriter } from './field-writer.ts';
import { decodeMessage } from './messages.ts';
import { readDigest } from './read-digest.ts';

/** The protobuf tags (field number and wire type) of the fields of FindMissingBlobs and, below, of GetTree. */
const FIND = {
  instance: delimitedTag(FindMissingBlobsRequestSchema.field.instanceName),
  digest: delimitedTag(FindMissingBlobsRequestSchema.field.blobDigests),
  digestFunction: varintTag(FindMissingBlobsRequestSchema.field.digestFunction),
  missing: delimitedTag(FindMissingBlobsResponseSchema.field.missingBlobDigests),
};

const TREE = {
  directory: delimitedTag(GetTreeResponseSchema.field.directories),
  nextPageToken: delimitedTag(GetTreeResponseSchema.field.nextPageToken),
};

/** The fields that cache requests have in common: the instance name and the digest function, not yet validated. */
export interface CasScope {
  readonly instanceName: string;
  readonly digestFunction: number;
}

/** A `FindMissingBlobsRequest` that decodes its digests on demand, so that a long list can be served in slices. */
export class FindMissingRequest implements CasScope {
  readonly instanceName: string = '';
  readonly digestFunction: number = 0;
  readonly count: number = 0;
  readonly #unread: FieldCursor;
  #readCount = 0;

  constructor(bytes: Buffer) {
    for (const field = new FieldCursor(toSpan(bytes), 'request'); field.next(); ) {
      if (field.tag === FIND.digest) this.count++;
      else if (field.tag === FIND.instance) this.instanceName = field.text();
      else if (field.tag === FIND.digestFunction) this.digestFunction = field.int32();
    }
    this.#unread = new FieldCursor(toSpan(bytes), 'request');
  }

  get hasMore(): boolean {
    return this.#readCount < this.count;
  }

  /** Decodes and returns up to `maxCount` more digests. Throws INVALID_ARGUMENT if one is malformed. */
  takeDigests(maxCount: number, fn: DigestFunction | undefined): Digest[] {
    const field = this.#unread;
    const digests: Digest[] = [];
    while (digests.length < maxCount && field.next()) {
      if (field.tag !== FIND.digest) continue;
      try {
        // `readDigest` decodes and validates the digest at the cursor. The name is only for its error message.
        digests.push(readDigest(field, 'blob_digests', fn));
      } catch {
        // Formatting the index for every digest would be slow, so parse a bad one again to throw with its index.
        readDigest(field, `blob_digests[${this.#readCount + digests.length}]`, fn);
      }
    }
    this.#readCount += digests.length;
    return digests;
  }
}

/** The reply is the concatenation of what `encodeMissingDigests` returned for each slice of the request. */
export const FIND_MISSING_CODEC: Codec<FindMissingRequest, EncodedMessage> = {
  decode: (bytes) => new FindMissingRequest(bytes),
  encode: (parts) => parts,
};

/** Encodes a `FindMissingBlobsResponse`. Several of them concatenate to one response that lists all of the digests. */
export function encodeMissingDigests(digests: readonly Digest[]): EncodedMessage {
  const writer = new FieldWriter(
    digests.reduce((sum, digest) => sum + delimitedFieldSize(encodedDigestSize(digest)), 0),
  );
  for (const digest of digests) writer.digest(FIND.missing, digest);
  return writer.finish();
}

/** One reply of GetTree. */
export interface TreePage {
  /** Each is an encoded `Directory`, as it is stored. */
  readonly directories: readonly Uint8Array[];
  readonly nextPageToken: string;
}

export const GET_TREE_CODEC: Codec<GetTreeRequest, TreePage> = {
  decode: (bytes) => decodeMessage(GetTreeRequestSchema, bytes, 'request'),

  encode({ directories, nextPageToken }) {
    const token = Buffer.from(nextPageToken);
    const tokenSize = token.length > 0 ? delimitedFieldSize(token.length) : 0;
    const writer = new FieldWriter(
      directories.reduce((sum, { length }) => sum + delimitedFieldSize(length), tokenSize),
    );
    for (const directory of directories) writer.bytes(TREE.directory, directory);
    if (token.length > 0) writer.bytes(TREE.nextPageToken, token);
    return writer.finish();
  },
};
