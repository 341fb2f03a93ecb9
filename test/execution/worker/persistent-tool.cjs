// A persistent worker for tests. It runs each request's first argument in a shell, unless that is one of `TRICKS`, and
// answers with a report in JSON. It implements the wire format itself, independently of Kiln.
const { spawnSync } = require('node:child_process');
const { randomUUID } = require('node:crypto');
const { writeSync } = require('node:fs');

const id = randomUUID();
const startup = process.argv.slice(2);
const isJson = startup.includes('--json');
let served = 0;

const TRICKS = {
  crash() {
    writeSync(2, 'the last words\n');
    process.exit(7);
  },
  'crash-if-used': (request) => (served > 1 ? process.exit(7) : answer(0, request)),
  say: (request) => writeSync(1, Buffer.from(request.arguments[1], 'hex')),
  'trap-sigterm'() {
    process.on('SIGTERM', () => {
      writeSync(2, 'got SIGTERM\n');
      process.exit(0);
    });
    answer(0, { env: process.env });
  },
  hang() {},
  'answer-and-leave'(request) {
    answer(0, request);
    process.exit(0);
  },
};

function serve(request) {
  served++;
  const [script] = request.arguments;
  if (TRICKS[script]) return TRICKS[script](request);
  const { status, stdout } = spawnSync('/bin/sh', ['-c', script], { encoding: 'utf8' });
  answer(status, { ...request, stdout });
}

function answer(exitCode, report) {
  const output = JSON.stringify({ id, served, startup, ...report });
  if (isJson) return writeSync(1, JSON.stringify({ exitCode, output, more: { '}': '"' } }, null, 2));
  const text = Buffer.from(output);
  const body = Buffer.from([0x08, ...varint(exitCode), 0x12, ...varint(text.length), ...text]);
  writeSync(1, Buffer.from([...varint(body.length), ...body]));
}

const varint = (number) => (number < 128 ? [number] : [(number & 127) | 128, ...varint(number >> 7)]);

/** Splits off the first length-delimited message from the remaining bytes. Returns undefined if it is incomplete. */
function delimited(bytes) {
  const last = bytes.findIndex((byte) => byte < 128);
  const end = last + 1 + bytes.subarray(0, last + 1).reduceRight((sum, byte) => sum * 128 + (byte & 127), 0);
  return last < 0 || end > bytes.length ? undefined : [bytes.subarray(last + 1, end), bytes.subarray(end)];
}

function fields(bytes, number) {
  if (bytes.length === 0) return [];
  const [value, rest] = delimited(bytes.subarray(1));
  return [...(bytes[0] === number * 8 + 2 ? [value] : []), ...fields(rest, number)];
}

function takeJson(bytes) {
  if (bytes.at(-1) !== 10) return undefined;
  const request = JSON.parse(bytes);
  return { ...request, inputs: request.inputs.map(({ path, digest }) => [path, atob(digest)]) };
}

function takeProto(bytes) {
  const [body] = delimited(bytes) ?? [];
  const input = (message) => [1, 2].map((number) => String(fields(message, number)));
  return body && { arguments: fields(body, 1).map(String), inputs: fields(body, 2).map(input) };
}

if (startup.at(-1) === '--persistent_worker') {
  let pending = Buffer.alloc(0);
  process.stdin.on('data', (chunk) => {
    pending = Buffer.concat([pending, chunk]);
    const request = isJson ? takeJson(pending) : takeProto(pending);
    if (!request) return;
    pending = Buffer.alloc(0);
    serve(request);
  });
} else console.log('one shot');
