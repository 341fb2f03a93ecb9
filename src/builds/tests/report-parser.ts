import sax from 'sax';
import { yieldIfDue } from '../../lib/async/yield.ts';
import { sliceBytes } from '../../lib/bytes.ts';
import { DAY, KiB } from '../../lib/units.ts';
import { extendSuitePath, MAX_RAW_TEXT_LENGTH, toCaseMessage, toCaseName } from './report-text.ts';
import type { TestCaseMessage, TestCaseName, TestCaseStatus } from './views.ts';

/*
 * Reads a test.xml, which has JUnit's format with each framework's variations. The parser knows only XML's five named
 * entities. It skips a DOCTYPE, so an entity that one declares stays in the text as it was written.
 */

export interface ReportedCase extends TestCaseName {
  readonly status: Exclude<TestCaseStatus, 'flaky'>;
  readonly durationMs: number;
  /** Redacting takes time, so the message is made only if it is wanted. */
  getMessage(): TestCaseMessage | undefined;
}

export interface ParsedReport {
  /** True if the report is the one that Bazel writes for a test that wrote none. */
  readonly isFallback: boolean;
  /** Why the report could not be read to its end. The cases before that point have been passed on. */
  readonly problem?: string;
}

interface OpenCase extends TestCaseName {
  /** The number of open elements, counting the case's own. */
  readonly depth: number;
  readonly durationMs: number;
  status: ReportedCase['status'];
  attribute: string;
  text: string;
}

const MAX_DEPTH = 100;
const MAX_ATTRIBUTES = 200;
/** sax remembers each element name that it has seen. */
const MAX_ELEMENT_NAMES = 1000;
/** sax creates an `Error` for each invalid reference, which is slow. */
const MAX_INVALID_REFERENCES = 200_000;
const USED_ATTRIBUTES = new Set(['name', 'classname', 'time', 'status', 'result', 'message', 'type']);
const SLICE_SIZE = 32 * KiB;
const ENTITIES = { amp: '&', lt: '<', gt: '>', quot: '"', apos: "'" };
const ROOT_ELEMENTS = ['testsuites', 'testsuite', 'testcase'];
const FALLBACK_OUTPUT = /^\s*Generated test\.log \(if the file is not UTF-8/;
/** googletest and Bazel's JUnit runner give these as the `status` or the `result` of a case that did not run to its end. */
const UNFINISHED = ['skipped', 'suppressed', 'filtered', 'cancelled', 'interrupted'];

class MalformedReportError extends Error {}

/** Passes each case to `onCase`, and stops early if that returns false. An error of `chunks` is thrown. */
export async function parseTestReport(
  chunks: AsyncIterable<Uint8Array> | Iterable<Uint8Array>,
  onCase: (found: ReportedCase) => boolean,
): Promise<ParsedReport> {
  const reader = new ReportReader(onCase);
  let decoder: InstanceType<typeof TextDecoder> | undefined;
  try {
    for await (const chunk of chunks) {
      for (const slice of sliceBytes(chunk, SLICE_SIZE)) {
        decoder ??= new TextDecoder(detectEncoding(slice));
        reader.write(decoder.decode(slice, { stream: true }));
        if (reader.isStopped) return { isFallback: false };
        await yieldIfDue();
      }
    }
    reader.end();
  } catch (error) {
    if (!(error instanceof MalformedReportError)) throw error;
    return { isFallback: reader.isFallback, problem: error.message };
  }
  return { isFallback: reader.isFallback };
}

function detectEncoding(start: Uint8Array): string {
  if (start[0] === 0xff && start[1] === 0xfe) return 'utf-16le';
  const declaration = Buffer.from(start.subarray(0, 100)).toString('latin1');
  return /^<\?xml[^>]*encoding=["'](?:iso-8859-1|windows-1252)/i.test(declaration) ? 'latin1' : 'utf-8';
}

class ReportReader {
  isStopped = false;
  readonly #parser = sax.parser(true);
  readonly #onCase: (found: ReportedCase) => boolean;
  readonly #elements: string[] = [];
  readonly #elementNames = new Set<string>();
  /** For each open suite, its name after those of the suites around it. */
  readonly #suitePaths: string[] = [];
  #case: OpenCase | undefined;
  /** The depth of the open `failure`, `error` or `skipped` element whose text is being kept, or 0. */
  #messageDepth = 0;
  #attributeCount = 0;
  #invalidReferenceCount = 0;
  #caseCount = 0;
  #hasRoot = false;
  #hasFallbackOutput = false;
  /** Most cases have the same class as the one before. */
  #lastClass = { raw: '', name: '' };

  constructor(onCase: (found: ReportedCase) => boolean) {
    this.#onCase = onCase;
    const parser = this.#parser;
    parser.ENTITIES = Object.assign(Object.create(null), ENTITIES);
    parser.onerror = (error) => this.#handleError(error);
    // sax builds an attribute one character at a time, so it takes about 30 times its length in memory. sax would keep
    // those of every open element, so each is dropped as early as possible.
    parser.onattribute = ({ name }) => {
      if (!USED_ATTRIBUTES.has(name)) parser.tag.attributes[name] = '';
      if (++this.#attributeCount > MAX_ATTRIBUTES) this.#fail(`an element has over ${MAX_ATTRIBUTES} attributes`);
    };
    parser.onopentag = (tag) => {
      this.#open(tag.name, tag.attributes as Record<string, string>);
      tag.attributes = {};
    };
    parser.onclosetag = () => this.#close();
    parser.ontext = (text) => this.#addText(text);
    parser.oncdata = (text) => this.#addText(text);
  }

  get isFallback(): boolean {
    return this.#hasFallbackOutput && this.#caseCount === 1;
  }

  write(text: string): void {
    this.#parser.write(text);
  }

  end(): void {
    if (!this.#hasRoot) throw new MalformedReportError('it holds no XML');
    if (this.#elements.length > 0) this.#fail(`it ends inside <${toCaseName(this.#elements.at(-1) ?? '')}>`);
  }

  #open(element: string, attributes: Record<string, string>): void {
    if (!this.#hasRoot && !ROOT_ELEMENTS.includes(element))
      this.#fail(`it starts with <${toCaseName(element)}>, and not with JUnit's <testsuites>`);
    this.#hasRoot = true;
    this.#attributeCount = 0;
    const parent = this.#elements.at(-1);
    const depth = this.#elements.push(element);
    if (depth > MAX_DEPTH) this.#fail(`its elements are nested over ${MAX_DEPTH} deep`);
    if (this.#elementNames.add(element).size > MAX_ELEMENT_NAMES)
      this.#fail(`it has over ${MAX_ELEMENT_NAMES} different element names`);
    const isFailure = element === 'failure' || element === 'error';
    if (element === 'testsuite') this.#suitePaths.push(extendSuitePath(this.#suitePaths.at(-1), attributes.name));
    else if (element === 'testcase') this.#case ??= this.#startCase(attributes, depth);
    // A failure in a suite's own set-up belongs to no case.
    else if (isFailure && parent === 'testsuite') this.#case ??= this.#startCase({}, depth);
    const open = this.#case;
    if (!open || depth > open.depth + 1 || !(isFailure || element === 'skipped')) return;
    if (!isFailure && (open.status === 'failed' || open.status === 'disabled')) return;
    if (isFailure && open.status !== 'failed') Object.assign(open, { attribute: '', text: '' });
    open.status = isFailure ? 'failed' : 'skipped';
    const message = attributes.message ?? (isFailure ? attributes.type : undefined) ?? '';
    this.#messageDepth = depth;
    // A case may have several failures, of which the first gives the summary.
    if (open.attribute === '' && open.text === '') open.attribute = message;
    else this.#addText('\n\n');
  }

  #startCase({ classname, name, time, status = '', result = '' }: Record<string, string>, depth: number): OpenCase {
    if (classname && classname !== this.#lastClass.raw)
      this.#lastClass = { raw: classname, name: toCaseName(classname) };
    const isUnfinished = UNFINISHED.includes(status) || UNFINISHED.includes(result);
    const startedStatus = isUnfinished ? 'skipped' : 'passed';
    return {
      depth,
      suite: classname ? this.#lastClass.name : (this.#suitePaths.at(-1) ?? ''),
      name: toCaseName(name ?? '') || '(outside any case)',
      durationMs: parseSeconds(time ?? ''),
      status: status === 'notrun' || status === 'disabled' ? 'disabled' : startedStatus,
      attribute: '',
      text: '',
    };
  }

  #addText(text: string): void {
    if (this.#case && this.#messageDepth > 0) {
      if (this.#case.text.length < MAX_RAW_TEXT_LENGTH) this.#case.text += text;
    } else if (this.#elements.at(-1) === 'system-out') this.#hasFallbackOutput ||= FALLBACK_OUTPUT.test(text);
  }

  #close(): void {
    const depth = this.#elements.length;
    if (this.#elements.pop() === 'testsuite') this.#suitePaths.pop();
    if (depth === this.#messageDepth) this.#messageDepth = 0;
    if (depth !== this.#case?.depth) return;
    const { suite, name, status, durationMs, attribute, text } = this.#case;
    this.#case = undefined;
    this.#caseCount++;
    const getMessage = (): TestCaseMessage | undefined => toCaseMessage(attribute, text);
    this.isStopped ||= !this.#onCase({ suite, name, status, durationMs, getMessage });
  }

  /** Frameworks write references to control characters, and very long messages. Neither spoils the rest of a report. */
  #handleError({ message }: Error): void {
    const [reason = ''] = message.split('\n', 1);
    if (reason === 'Max buffer length exceeded: attribValue') {
      // sax has no option to truncate an attribute, so its buffer is shortened here.
      const buffers = this.#parser as unknown as { attribValue: string };
      buffers.attribValue = buffers.attribValue.slice(0, MAX_RAW_TEXT_LENGTH);
    } else if (!/^Invalid character (?:entity|in entity name)/.test(reason)) {
      this.#fail(toCaseName(reason.charAt(0).toLowerCase() + reason.slice(1)).replace(/\.$/, ''));
    } else if (++this.#invalidReferenceCount > MAX_INVALID_REFERENCES) {
      this.#fail(`it has over ${MAX_INVALID_REFERENCES} invalid character references`);
    }
    this.#parser.resume();
  }

  #fail(reason: string): never {
    throw new MalformedReportError(`${reason}, at line ${this.#parser.line + 1}`);
  }
}

/** Java's tools may write `1,234.5`, or `0,5` in some locales. */
function parseSeconds(text: string): number {
  const seconds = Number.parseFloat(text.includes('.') ? text.replaceAll(',', '') : text.replace(',', '.'));
  return seconds > 0 ? Math.min(Math.round(seconds * 1000), 365 * DAY) : 0;
}
