/** Ends each item with a NUL, as `xargs -0` and git's `-z` expect. */
export function joinWithNuls(items: readonly string[]): string {
  return items.map((item) => `${item}\0`).join('');
}
