import { MaskedStream, type MaskedStreamState, type Masker } from '../../lib/crypto/masking.ts';
import { extractEscapes, findIncompleteEscape, stripEscapes, VisibleText } from '../../lib/terminal/escapes.ts';
import { KiB } from '../../lib/units.ts';
import { hideSecrets } from './redact.ts';
import { findSecrets, MAX_LOOKBEHIND, type SecretSearch } from './redact-rules.ts';

/** The rules leave less than this undecided, unless it is one long secret or is mostly escape sequences. */
const MAX_HELD_LENGTH = 32 * KiB;
/** A secret that outgrows that keeps this much of each end, which is more than any rule's bounded candidate. */
const KEPT_END_LENGTH = 12 * KiB;
const SLICE_LENGTH = 256 * KiB;

/** What a `RedactedStream` needs to go on, perhaps on another server. Its strings hold one byte in each character. */
export interface RedactedStreamState {
  /** The end of the visible text that has been passed on, back to the start of its line. */
  readonly context: string;
  /** The output that may be the start of a secret. */
  readonly held: string;
  /** The output that `release` has passed on although it is still held. */
  readonly released: string;
  readonly masking?: MaskedStreamState;
}

/**
 * Redacts one stream of console output, such as a build's stderr, with the same result however it is cut into pieces. It
 * passes on all that it can at once, and holds back only an end that may be the start of a secret.
 */
export class RedactedStream {
  #context: string;
  #held: string;
  #released: string;
  readonly #masking: MaskedStream;

  /** `masker` hides the known secrets of a CI run. */
  constructor(masker: Masker, state?: RedactedStreamState) {
    this.#context = state?.context ?? '';
    this.#held = state?.held ?? '';
    this.#released = state?.released ?? '';
    this.#masking = new MaskedStream(masker, state?.masking);
  }

  /** This is undefined if a new stream would do the same, as it would after a whole line. */
  get state(): RedactedStreamState | undefined {
    const masking = this.#masking.state;
    if (this.#context === '' && this.#held === '' && !masking) return undefined;
    return { context: this.#context, held: this.#held, released: this.#released, masking };
  }

  /** Adds a piece, and returns the output that is safe to store. */
  push(piece: Uint8Array): Buffer {
    const outputs: Buffer[] = [];
    for (let start = 0; start < piece.length; start += SLICE_LENGTH)
      outputs.push(this.#redact(this.#masking.push(piece.subarray(start, start + SLICE_LENGTH)), 'unfinished'));
    return Buffer.concat(outputs);
  }

  /** Returns the held output at the end of the stream. Any later output is taken to start a line. */
  end(): Buffer {
    const output = this.#redact(this.#masking.flush(), 'text');
    this.#context = '';
    this.#released = '';
    return output;
  }

  /**
   * Returns the held output of a stream that has broken off, and hides what is probably the start of a secret. The stream
   * may still go on, so the output stays held too, and is not passed on a second time.
   */
  release(): Buffer {
    const copy = new RedactedStream(this.#masking.masker, this.state);
    const output = copy.#redact(copy.#masking.flush(), 'cut');
    this.#released += output.toString('latin1');
    return output;
  }

  #redact(piece: Buffer, kind: SecretSearch['kind']): Buffer {
    const raw = this.#held + piece.toString('latin1');
    const complete = kind === 'unfinished' ? findIncompleteEscape(raw) : raw.length;
    const visible = new VisibleText(raw.slice(0, complete));
    const from = this.#context.length;
    const text = this.#context + visible.text;
    const { spans, decided } = findSecrets(text, { kind, from });
    const shifted = spans.map(({ start, end }) => ({ start: start - from, end: end - from }));
    let output = hideSecrets(visible, shifted, decided - from);
    let held = visible.raw.slice(visible.toRawIndex(decided - from));
    if (held.length > MAX_HELD_LENGTH) {
      output += hideSecrets(new VisibleText(extractEscapes(held)), []);
      held = shortenSecret(stripEscapes(held));
    }
    this.#held = held + raw.slice(complete);
    const context = text.slice(Math.max(0, decided - MAX_LOOKBEHIND), decided);
    this.#context = context.slice(Math.max(context.lastIndexOf('\n'), context.lastIndexOf('\r')) + 1);
    return Buffer.from(this.#skipReleased(output), 'latin1');
  }

  /** Drops the start of `output` that `release` has passed on already. */
  #skipReleased(output: string): string {
    let same = 0;
    while (same < this.#released.length && output[same] === this.#released[same]) same++;
    this.#released = same === output.length ? this.#released.slice(same) : '';
    return output.slice(same);
  }
}

/** Drops the middle of a very long secret, all of which will be hidden. */
function shortenSecret(text: string): string {
  return text.length > 2 * KEPT_END_LENGTH ? text.slice(0, KEPT_END_LENGTH) + text.slice(-KEPT_END_LENGTH) : text;
}
