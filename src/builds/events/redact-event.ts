import { toBinary } from '@bufbuild/protobuf';
import { zip } from '../../lib/async/batches.ts';
import { asBuffer } from '../../lib/bytes.ts';
import type { Masker } from '../../lib/crypto/masking.ts';
import { KilnError } from '../../lib/errors.ts';
import { tryOrError } from '../../lib/results.ts';
import * as bazel from '../../protocol/proto/bazel-events.ts';
import { type BuildEvent, BuildEventSchema } from '../../protocol/proto/build-events.ts';
import { decodeMessage } from '../../protocol/wire/messages.ts';
import { REDACTED, redactArguments, redactText, redactVariable } from './redact.ts';

/** An event with its secrets gone. */
export interface RedactedEvent {
  readonly sequence: number;
  readonly envelope: BuildEvent;
  readonly encoded: Uint8Array;
  readonly bazelEvent: bazel.BuildEvent | undefined;
  readonly isMalformed: boolean;
}

/** Changes `envelope`. What cannot be decoded cannot be redacted either, so only its place in the stream is kept. */
export function redactEvent(sequence: number, envelope: BuildEvent, masker?: Masker): RedactedEvent {
  const { event } = envelope;
  if (masker) maskEvent(event, masker);
  let [bazelEvent, isMalformed]: [bazel.BuildEvent | undefined, boolean] = [undefined, false];
  if (event.case === 'bazelEvent' && event.value.typeUrl.endsWith(`/${bazel.BuildEventSchema.typeName}`)) {
    const decoded = tryOrError(() => decodeMessage(bazel.BuildEventSchema, event.value.value, 'bazel_event'));
    if (decoded instanceof KilnError) [event.value.value, isMalformed] = [new Uint8Array(0), true];
    else if (redactBazelEvent(decoded, masker)) event.value.value = toBinary(bazel.BuildEventSchema, decoded);
    bazelEvent = decoded instanceof KilnError ? undefined : decoded;
  } else if (event.case === 'consoleOutput') {
    const { output } = event.value;
    if (output.case === 'textOutput') output.value = redactText(output.value);
    if (output.case === 'binaryOutput') output.value = encodeLatin1(redactText(decodeLatin1(output.value)));
  } else if (event.case === 'invocationAttemptFinished' || event.case === 'buildFinished') {
    const status = event.case === 'buildFinished' ? event.value.status : event.value.invocationStatus;
    if (status) status.errorMessage = redactText(status.errorMessage);
  }
  return { sequence, envelope, bazelEvent, isMalformed, encoded: toBinary(BuildEventSchema, envelope) };
}

/** Masking keeps every length, so it reaches each field of an encoded event, also those that are not known here. */
function maskEvent({ case: kind, value }: BuildEvent['event'], masker: Masker): void {
  if (kind === 'bazelEvent') value.value = masker.mask(value.value);
  if (kind !== 'consoleOutput') return;
  if (value.output.case === 'textOutput') value.output.value = masker.maskFragment(value.output.value);
  if (value.output.case === 'binaryOutput') value.output.value = masker.mask(value.output.value);
}

/** Returns whether the event is of a kind that may have changed. */
function redactBazelEvent({ id, children, payload }: bazel.BuildEvent, masker: Masker | undefined): boolean {
  if (masker && payload.case === 'progress')
    for (const stream of ['stdout', 'stderr'] as const)
      payload.value[stream] = masker.maskFragment(payload.value[stream]);
  const fetches = [id, ...children].flatMap((each) => (each?.id.case === 'fetch' ? each.id.value : []));
  for (const fetch of fetches) fetch.url = redactText(fetch.url);
  const failure = payload.value && 'failureDetail' in payload.value ? payload.value.failureDetail : undefined;
  if (failure) failure.message = redactText(failure.message);
  return redactPayload(payload) || fetches.length > 0 || failure !== undefined;
}

function redactPayload({ case: kind, value }: bazel.BuildEvent['payload']): boolean {
  switch (kind) {
    case 'progress':
      [value.stdout, value.stderr] = [redactText(value.stdout), redactText(value.stderr)];
      return true;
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
  const args = options.map(({ optionName, optionValue }) => `--${optionName}=${optionValue}`);
  for (const [option, redacted] of zip(options, redactArguments(args))) {
    const optionValue = redacted.slice(option.optionName.length + 3);
    if (optionValue !== option.optionValue) Object.assign(option, { optionValue, combinedForm: redacted });
  }
}

function redactItems(items: readonly bazel.Item[]): true {
  for (const item of items) item.value = redactVariable(item.key, item.value);
  return true;
}

/** Latin-1 gives back any bytes as they were. */
const decodeLatin1 = (bytes: Uint8Array): string => asBuffer(bytes).toString('latin1');
const encodeLatin1 = (text: string): Uint8Array => Buffer.from(text, 'latin1');
