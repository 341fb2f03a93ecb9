// Prints results as the Markdown tables of docs/performance.md.

/** Rounds to three significant digits. A figure that could not be measured is left blank. */
export function formatNumber(number) {
  return Number.isFinite(number) ? Number(number.toPrecision(3)).toLocaleString('en') : '';
}

export function formatRate(rate, unit) {
  return `${formatNumber(rate)} ${unit}/s`;
}

/** Puts a figure that misses its target in bold, and makes the script exit with 1. */
export function markIfMissed(text, isMet) {
  if (isMet) return text;
  process.exitCode = 1;
  return `**${text}**`;
}

export function printRow(...cells) {
  console.log(`| ${cells.join(' | ')} |`);
}

export function printHeader(...titles) {
  printRow(...titles);
  console.log(`|${'---|'.repeat(titles.length)}`);
}

/** Starts the table of growth and cost, to which several scripts contribute rows. */
export function printGrowthHeader() {
  printHeader('What is measured', 'Result', 'Target');
}
