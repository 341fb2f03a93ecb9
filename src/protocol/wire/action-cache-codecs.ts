import {
  GetActionResultRequestSchema,
  type UpdateActionResultRequest,
  UpdateActionResultRequestSchema,
} from '../proto/reapi.ts';
import type { CasScope } from './cas-codecs.ts';
import type { Codec } from './codec.ts';
import { type ByteSpan, delimitedTag, FieldCursor, toSpan, varintTag } from './field-cursor.ts';
import { decodeMessage } from './messages.ts';

/** A `GetActionResultRequest` whose action digest is still encoded. */
export interface GetResultRequest extends CasScope {
  readonly actionDigest: ByteSpan | undefined;
  readonly inlineStdout: boolean;
  readonly inlineStderr: boolean;
  readonly inlineOutputFiles: readonly string[];
}

const { field: fields } = GetActionResultRequestSchema;
/** The protobuf tags of the request's fields. A tag combines a field's number with its wire type. */
const INSTANCE = delimitedTag(fields.instanceName);
const ACTION_DIGEST = delimitedTag(fields.actionDigest);
const INLINE_STDOUT = varintTag(fields.inlineStdout);
const INLINE_STDERR = varintTag(fields.inlineStderr);
const INLINE_FILE = delimitedTag(fields.inlineOutputFiles);
const DIGEST_FUNCTION = varintTag(fields.digestFunction);

/** Inlining is only a hint to the server, so any paths beyond this number are ignored. */
const MAX_INLINE_FILES = 10_000;

/** The reply is an encoded `ActionResult`. */
export const GET_RESULT_CODEC: Codec<GetResultRequest, Uint8Array> = {
  decode(bytes) {
    const request = {
      instanceName: '',
      digestFunction: 0,
      actionDigest: undefined as ByteSpan | undefined,
      inlineStdout: false,
      inlineStderr: false,
      inlineOutputFiles: [] as string[],
    };
    const paths = request.inlineOutputFiles;
    for (const field = new FieldCursor(toSpan(bytes), 'request'); field.next(); ) {
      if (field.tag === ACTION_DIGEST) request.actionDigest = field.span();
      else if (field.tag === INSTANCE) request.instanceName = field.text();
      else if (field.tag === DIGEST_FUNCTION) request.digestFunction = field.int32();
      else if (field.tag === INLINE_STDOUT) request.inlineStdout = field.value !== 0;
      else if (field.tag === INLINE_STDERR) request.inlineStderr = field.value !== 0;
      else if (field.tag === INLINE_FILE && paths.length < MAX_INLINE_FILES) paths.push(field.text());
    }
    return request;
  },

  // An encoded reply is a list of buffers.
  encode: (result) => [result],
};

/**
 * This codec decodes the whole request with protobuf-es, so that only a well-formed result is ever stored. The reply is
 * an encoded `ActionResult`.
 */
export const UPDATE_RESULT_CODEC: Codec<UpdateActionResultRequest, Uint8Array> = {
  decode: (bytes) => decodeMessage(UpdateActionResultRequestSchema, bytes, 'request'),
  encode: (result) => [result],
};
