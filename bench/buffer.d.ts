/** Node's buffers have these fast forms of `write` and `toString`, which its types leave out. */
interface Buffer {
  latin1Write(text: string, offset?: number): number;
  latin1Slice(start?: number, end?: number): string;
}
