/* Lists the forms in which shells, Bazel and other programs print a secret. */

import { tryOrError } from '../results.ts';

/**
 * The shortest field of a JSON secret that is masked alone. Shorter fields are mostly public, like a type or a region.
 */
const MIN_FIELD_LENGTH = 20;
const XML_TEXT_ESCAPES = { '&': '&amp;', '<': '&lt;', '>': '&gt;' };
/** Test frameworks differ in which quotes they escape in a test.xml, and in how. */
const XML_ESCAPES: Record<string, string>[] = [
  XML_TEXT_ESCAPES,
  { ...XML_TEXT_ESCAPES, '"': '&quot;' },
  { ...XML_TEXT_ESCAPES, '"': '&quot;', "'": '&apos;' },
  { ...XML_TEXT_ESCAPES, '"': '&#34;', "'": '&#39;' },
];
/** The characters that JSON encoders write as `\uXXXX` without need: those of jq, Python, Go, and Bazel's Gson. */
const JSON_ESCAPED = [/\x7f/g, /[^ -~]/g, /[<>&\u2028\u2029]/g, /[<>&='\u2028\u2029]/g];
/** The escapes that have a name in bash's `$'…'`. */
const ANSI_C_ESCAPES: Record<string, string> = {
  '\x07': 'a',
  '\b': 'b',
  '\x1b': 'E',
  '\f': 'f',
  '\n': 'n',
  '\r': 'r',
  '\t': 't',
  '\v': 'v',
  "'": "'",
  '\\': '\\',
};
/** The characters that bash escapes in `$'…'`, in the C locale and in a UTF-8 locale. */
const ANSI_C_ESCAPED = [/[^ -~]|['\\]/gu, /[\p{Cc}\p{Cn}\p{Zl}\p{Zp}'\\]/gu];

/**
 * Returns a secret without the white space around it, as text is usually printed and as Bazel often prints it. Bazel
 * reads its arguments and variables as Latin-1, and its build events then hold each of those bytes as a character.
 */
export function listPlainForms(secret: string): string[] {
  // Decoding the bytes replaces any lone surrogate, on which `encodeURIComponent` would throw.
  const bytes = Buffer.from(secret.trim());
  return [...new Set([bytes.toString(), bytes.toString('latin1')])];
}

/** Lists a secret whole, by line, by JSON field, quoted for a shell, JSON, a URL or XML, and in base64. */
export function listSecretForms(secret: string): string[] {
  const plainForms = listPlainForms(secret);
  const [plain = ''] = plainForms;
  return [
    ...plainForms.flatMap((text) => [
      text,
      ...text.split('\n').map((line) => line.trim()),
      ...listLongJsonFields(text),
      ...listShellForms(text),
      // Bazel's JSON event file holds command lines that are quoted for a shell.
      ...[...new Set([text, quoteSingly(text)])].flatMap(listJsonForms),
    ]),
    ...listUrlForms(plain),
    ...XML_ESCAPES.map((escapes) => plain.replace(/[&<>"']/g, (character) => escapes[character] ?? character)),
    ...listBase64Forms(plain),
  ];
}

/** This is the quoting of bash's `set`, `set -x` and `${x@Q}`, and of Bazel's `--subcommands`. */
function quoteSingly(text: string): string {
  return text.replaceAll("'", "'\\''");
}

function listShellForms(text: string): string[] {
  return [
    quoteSingly(text),
    // dash puts each run of single quotes in double quotes, and Python's shlex puts each one in them.
    ...[/'+/g, /'/g].map((quotes) => text.replace(quotes, `'"$&"'`)),
    // dash does not open the single quotes again at the end of a word.
    text.replace(/'+/g, `'"$&"'`).replace(/"'$/, ''),
    // This is the quoting of `export` and `declare -p`.
    text.replace(/["$\\`]/g, '\\$&'),
    // This is the quoting of `printf %q`.
    text.replace(/[ !"$&'()*,;<>?[\\\]^`{|}]|^[#~]|(?<=[:=])~/g, '\\$&'),
    ...ANSI_C_ESCAPED.map((escaped) => text.replace(escaped, escapeForAnsiC)),
  ];
}

function escapeForAnsiC(character: string): string {
  const name = ANSI_C_ESCAPES[character];
  if (name) return `\\${name}`;
  return [...Buffer.from(character)].map((byte) => `\\${byte.toString(8).padStart(3, '0')}`).join('');
}

function listJsonForms(text: string): string[] {
  const json = JSON.stringify(text).slice(1, -1);
  const toEscape = (unit: string): string => `\\u${unit.charCodeAt(0).toString(16).padStart(4, '0')}`;
  return [json, ...JSON_ESCAPED.map((escaped) => json.replace(escaped, toEscape))];
}

/** Encoders differ in the punctuation that they leave alone, in how they write a space, and in the case of digits. */
function listUrlForms(text: string): string[] {
  const component = encodeURIComponent(text);
  const strict = component.replace(/[!'()*]/g, (mark) => `%${mark.charCodeAt(0).toString(16).toUpperCase()}`);
  const inQuery = strict.replaceAll('%20', '+');
  return [
    encodeURI(text),
    component,
    strict,
    strict.replaceAll('%2F', '/'),
    inQuery,
    new URLSearchParams([['', text]]).toString().slice(1),
    ...[strict, inQuery].map((form) => form.replace(/%../g, (digits) => digits.toLowerCase())),
  ];
}

/**
 * A secret may start at any of three offsets in a group of bytes. The form for each offset is the characters that
 * depend on the secret alone. The secret is also listed by itself, with and without the newline that `echo` adds.
 */
function listBase64Forms(text: string): string[] {
  const encode = (value: string): string => Buffer.from(value).toString('base64');
  const length = Buffer.byteLength(text);
  const cores = [0, 1, 2].map((offset) =>
    encode(' '.repeat(offset) + text).slice(Math.ceil((offset * 8) / 6), Math.floor(((offset + length) * 8) / 6)),
  );
  const inUrls = cores.map((core) => core.replaceAll('+', '-').replaceAll('/', '_'));
  return [...cores, ...inUrls, encode(text), encode(`${text}\n`)];
}

function listLongJsonFields(secret: string): string[] {
  const fields: string[] = [];
  const collect = (_: string, value: unknown): unknown => {
    if (typeof value === 'string' && value.length >= MIN_FIELD_LENGTH) fields.push(value.trim());
    return value;
  };
  if (secret.startsWith('{')) tryOrError(() => JSON.parse(secret, collect));
  return fields;
}
