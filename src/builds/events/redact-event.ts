import { toBinary } from '@bufbuild/protobuf';
import { zip } from '../../lib/async/batches.ts';
import { asBuffer } from '../../lib/bytes.ts';
import type { Masker } from '../../lib/crypto/masking.ts';
import { KilnError } from '../../lib/errors.ts';
import { tryOrError } from '../../lib/results.ts';
import * as bazel from '../../protocol/proto/bazel-events.ts';
import { type BuildEvent, BuildEventSchema, ConsoleOutputStream } from '../../protocol/proto/build-events.ts';
import { decodeMessage } from '../../protocol/wire/messages.ts';
import type { ConsoleChannel } from './event-suffixes.ts';
import { REDACTED, redactArguments, redactText, redactVariable } from './redact.ts';

/** A build event whose secrets have been removed, so that it may be stored. */
export interface RedactedEvent {
  /** The event's sequence number in its stream. */
  readonly sequence: number;
  /** The Build Event Service's message, which wraps the tool's own event. */
  readonly envelope: BuildEvent;
  /** The encoded envelope, which is what the database stores. */
  readonly encoded: Uint8Array;
  /** The decoded payload, if it is a well-formed Bazel event. */
  readonly bazelEvent: bazel.BuildEvent | undefined;
  /** True if the payload is marked as a Bazel event and cannot be decoded. */
  readonly isMalformed: boolean;
}

/**
 * Masks and redacts an event's part of a console channel. It may take bytes off the end, and add those taken off earlier.
 */
type RedactOutput = (channel: ConsoleChannel, output: Uint8Array) => Buffer;

const redactWholeOutput = (output: Uint8Array): Buffer => encodeLatin1(redactText(decodeLatin1(output)));

/**
 * Redacts `envelope` in place. Redacting hides text that looks like a secret, whereas `masker` hides the known secrets
 * of the CI run that sent the event. A Bazel payload that cannot be decoded cannot be redacted, so it is emptied.
 */
export function redactEvent(
  sequence: number,
  envelope: BuildEvent,
  {
    masker,
    redactOutput = (_, output) => redactWholeOutput(masker?.mask(output) ?? output),
  }: { masker?: Masker; redactOutput?: RedactOutput } = {},
): RedactedEvent {
  const { event } = envelope;
  const unmasked = event.case === 'bazelEvent' ? asBuffer(event.value.value) : undefined;
  // Masking preserves lengths, so it can work on the encoded payload. That way it also covers unknown fields.
  const masked = unmasked && masker?.mask(unmasked);
  if (masked && event.case === 'bazelEvent') event.value.value = masked;
  let bazelEvent: bazel.BuildEvent | undefined;
  let isMalformed = false;
  if (event.case === 'bazelEvent' && event.value.typeUrl.endsWith(`/${bazel.BuildEventSchema.typeName}`)) {
    const decoded = tryOrError(() => decodeMessage(bazel.BuildEventSchema, event.value.value, 'bazel_event'));
    if (decoded instanceof KilnError) {
      event.value.value = new Uint8Array(0);
      isMalformed = true;
    } else {
      if (unmasked && masked && !masked.equals(unmasked)) restoreOutput(decoded, unmasked);
      if (redactBazelEvent(decoded, redactOutput)) event.value.value = toBinary(bazel.BuildEventSchema, decoded);
      bazelEvent = decoded;
    }
  } else if (event.case === 'consoleOutput') {
    const { output, type } = event.value;
    const channel = type === ConsoleOutputStream.STDERR ? 'stderr' : 'stdout';
    if (output.case === 'textOutput') output.value = redactOutput(channel, Buffer.from(output.value)).toString();
    if (output.case === 'binaryOutput') output.value = redactOutput(channel, output.value);
  } else if (event.case === 'invocationAttemptFinished' || event.case === 'buildFinished') {
    const status = event.case === 'buildFinished' ? event.value.status : event.value.invocationStatus;
    if (status) status.errorMessage = redactText(status.errorMessage);
  }
  return { sequence, envelope, bazelEvent, isMalformed, encoded: toBinary(BuildEventSchema, envelope) };
}

/**
 * Puts the unmasked console output back into a progress event, for `redactOutput` to mask. A secret that Bazel has split
 * between two events could not be recognized if a part of it, such as one of its lines, were already masked.
 */
function restoreOutput({ payload }: bazel.BuildEvent, unmasked: Uint8Array): void {
  if (payload.case !== 'progress') return;
  const original = tryOrError(() => decodeMessage(bazel.BuildEventSchema, unmasked, 'bazel_event'));
  if (original instanceof KilnError || original.payload.case !== 'progress') return;
  payload.value.stdout = original.payload.value.stdout;
  payload.value.stderr = original.payload.value.stderr;
}

/** Redacts a Bazel event in place. Returns true if the event may have changed, and so must be encoded again. */
function redactBazelEvent({ id, children, payload }: bazel.BuildEvent, redactOutput: RedactOutput): boolean {
  if (payload.case === 'progress')
    for (const channel of ['stdout', 'stderr'] as const)
      payload.value[channel] = redactOutput(channel, Buffer.from(payload.value[channel])).toString();
  const fetches = [id, ...children].flatMap((each) => (each?.id.case === 'fetch' ? each.id.value : []));
  for (const fetch of fetches) fetch.url = redactText(fetch.url);
  const failure = payload.value && 'failureDetail' in payload.value ? payload.value.failureDetail : undefined;
  if (failure) failure.message = redactText(failure.message);
  return redactPayload(payload) || payload.case === 'progress' || fetches.length > 0 || failure !== undefined;
}

/** Returns true for each kind of payload that it redacts, whether or not it found a secret. */
function redactPayload({ case: kind, value }: bazel.BuildEvent['payload']): boolean {
  switch (kind) {
    case 'aborted':
      value.description = redactText(value.description);
      return true;
    case 'started':
      value.optionsDescription = redactText(value.optionsDescription);
      return true;
    case 'action':
      value.commandLine = redactArguments(value.commandLine);
      return true;
    case 'unstructuredCommandLine':
      value.args = redactArguments(value.args);
      return true;
    case 'optionsParsed':
      for (const list of ['startupOptions', 'explicitStartupOptions', 'cmdLine', 'explicitCmdLine'] as const) {
        value[list] = redactArguments(value[list]);
      }
      return true;
    case 'structuredCommandLine':
      value.sections.forEach(redactSection);
      return true;
    case 'workspaceStatus':
      return redactItems(value.item);
    case 'buildMetadata':
      return redactItems(value.metadata);
    case 'configuration':
      return redactItems(value.makeVariable);
    case 'execRequest':
      value.argv = redactArguments(value.argv.map(decodeLatin1)).map(encodeLatin1);
      for (const variable of value.environmentVariable) variable.value = encodeLatin1(REDACTED);
      return true;
    default:
      return false;
  }
}

function redactSection({ chunkList, optionList }: bazel.CommandLine_Section): void {
  if (chunkList) chunkList.chunk = redactArguments(chunkList.chunk);
  const options = optionList?.option ?? [];
  // The options are written out as arguments for `redactArguments`, and each value is then cut out again.
  const args = options.map(({ optionName, optionValue }) => `--${optionName}=${optionValue}`);
  for (const [option, redacted] of zip(options, redactArguments(args))) {
    const optionValue = redacted.slice(`--${option.optionName}=`.length);
    if (optionValue !== option.optionValue) Object.assign(option, { optionValue, combinedForm: redacted });
  }
}

function redactItems(items: readonly bazel.Item[]): true {
  for (const item of items) item.value = redactVariable(item.key, item.value);
  return true;
}

// Latin-1 maps each byte to one character, so any bytes survive the round trip through a string.
const decodeLatin1 = (bytes: Uint8Array): string => asBuffer(bytes).toString('latin1');
const encodeLatin1 = (text: string): Buffer => Buffer.from(text, 'latin1');
