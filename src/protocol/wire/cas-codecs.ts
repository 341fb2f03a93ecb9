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

/** The fields that say which blobs a request to the CAS is about. */
export interface CasScope {
  readonly instanceName: string;
  readonly digestFunction: number;
}

/** The digests stay encoded until they are asked for, so that a long list can be served a part at a time. */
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

  /** Returns the next digests. Throws INVALID_ARGUMENT for one that is malformed. */
  takeDigests(maxCount: number, fn: DigestFunction | undefined): Digest[] {
    const field = this.#unread;
    const digests: Digest[] = [];
    while (digests.length < maxCount && field.next()) {
      if (field.tag !== FIND.digest) continue;
      try {
        digests.push(readDigest(field, 'blob_digests', fn));
      } catch {
        // Only an error needs the digest's place, and it is too costly to format for each one.
        readDigest(field, `blob_digests[${this.#readCount + digests.length}]`, fn);
      }
    }
    this.#readCount += digests.length;
    return digests;
  }
}

/** The reply is all that `encodeMissing` returned for the parts of the request. */
export const FIND_MISSING_CODEC: Codec<FindMissingRequest, EncodedMessage> = {
  decode: (bytes) => new FindMissingRequest(bytes),
  encode: (parts) => parts,
};

export function encodeMissingDigests(digests: readonly Digest[]): EncodedMessage {
  const writer = new FieldWriter(
    digests.reduce((sum, digest) => sum + delimitedFieldSize(encodedDigestSize(digest)), 0),
  );
  for (const digest of digests) writer.digest(FIND.missing, digest);
  return writer.finish();
}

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
