import type { Duplex } from 'node:stream';
import { MINUTE } from '../../../lib/units.ts';
import { LineChannel } from './line-channel.ts';

/** An emulated guest on a busy host can take minutes to boot, or to write out its page cache. */
const SCRIPT_TIMEOUT_MS = 5 * MINUTE;

/** Makes text that a guest chose fit for one line of a log. */
export function cleanGuestText(text: string): string {
  return text.replace(/[\p{Cc}\s]+/gu, ' ').trim();
}

/** Runs Kiln's own scripts in a guest, one after another, through the BusyBox shell on its serial port. */
export class GuestShell {
  readonly #channel: LineChannel;

  constructor(port: Duplex, failed: AbortSignal) {
    this.#channel = new LineChannel(port, { peer: 'the virtual machine', idPattern: /^(\d+) /, failed });
  }

  /** Runs a script under `set -e`, and returns its output as one line. `purpose` follows "cannot" in an error. */
  async run(purpose: string, script: string): Promise<string> {
    const format = (id: number): string => `output=$(exec 2>&1 </dev/null; set -e\n${script}\n); echo ${id} $? $output`;
    const [, code, ...words] = (await this.#channel.request(format, SCRIPT_TIMEOUT_MS)).split(' ');
    const output = cleanGuestText(words.join(' ')).slice(-1000);
    if (code === '0') return output;
    throw new Error(`the virtual machine cannot ${purpose}${output && `: ${output}`}`);
  }
}
