const OFFSET_BASIS = 0x811c9dc5 | 0;
const PRIME = 0x01000193;

/**
 * Computes the 32-bit FNV-1a hash of a text, or continues an earlier `hash` with it. It is weak, but for a short text it
 * is several times as fast as a call to a native function.
 */
export function hashFnv1a(text: string, hash = OFFSET_BASIS): number {
  let result = hash;
  for (let at = 0; at < text.length; at++) result = Math.imul(result ^ text.charCodeAt(at), PRIME);
  return result;
}
