// Prints results as the Markdown tables of docs/performance.md.

/** Rounds to three significant digits. A figure that could not be measured is left blank. */
export function formatNumber(number: number): string {
  return Number.isFinite(number) ? Number(number.toPrecision(3)).toLocaleString('en') : '';
}

export function formatRate(rate: number, unit: string): string {
  return `${formatNumber(rate)} ${unit}/s`;
}

/** Puts a figure that misses its target in bold, and makes the script exit with 1. */
export function markIfMissed(text: string, isMet: boolean): string {
  if (isMet) return text;
  process.exitCode = 1;
  return `**${text}**`;
}

/** Prints whether a target was met, and makes the script exit with 1 if it was not. */
export function printVerdict(isMet: boolean, description: string): void {
  console.log(`${isMet ? 'Met' : 'MISSED'}: ${description}`);
  if (!isMet) process.exitCode = 1;
}

export function printRow(...cells: string[]): void {
  console.log(`| ${cells.join(' | ')} |`);
}

export function printHeader(...titles: string[]): void {
  printRow(...titles);
  console.log(`|${'---|'.repeat(titles.length)}`);
}

/** Starts the table of growth and cost, to which several scripts contribute rows. */
export function printGrowthHeader(): void {
  printHeader('What is measured', 'Result', 'Target');
}
