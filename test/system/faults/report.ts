const KEPT_VIOLATIONS = 20;

/** Counts what a run did and saw, and lists each guarantee that it found violated. */
export class Report {
  /** By topic, and then by name. */
  counts = {};
  violations = [];

  count(topic, name, more = 1) {
    this.counts[topic] ??= {};
    this.counts[topic][name] = (this.counts[topic][name] ?? 0) + more;
  }

  violation(text) {
    this.count('violations', 'all');
    if (this.violations.length < KEPT_VIOLATIONS) this.violations.push(`${new Date().toISOString()} ${text}`);
  }

  toString() {
    const linesOf = ([topic, counts]) => [
      `  ${topic}`,
      ...Object.keys(counts)
        .sort()
        .map((name) => `    ${counts[name]}\t${name}`),
    ];
    return [...Object.entries(this.counts).flatMap(linesOf), ...this.violations].join('\n');
  }
}
