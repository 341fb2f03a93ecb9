/** Spells a key as users write it: `batchSize` becomes `batch-size`. */
export function toKebabCase(key: string): string {
  return key.replace(/[A-Z]/g, (letter) => `-${letter.toLowerCase()}`);
}
