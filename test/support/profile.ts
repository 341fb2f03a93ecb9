import { gzipSync } from 'node:zlib';
import { blob } from './blobs.ts';
import { bazelEvent, fileIn } from './build-events.ts';

/* Writes profiles as Bazel does. The times that these functions take are milliseconds. */

export const CATEGORIES = {
  lookup: 'remote action cache check',
  upload: 'Remote execution upload time',
  remote: 'remote action execution',
  queue: 'Remote execution queuing time',
  process: 'Remote execution process wall time',
  download: 'remote output download',
  local: 'local action execution',
  lock: 'action resource lock',
};

export function span(cat, name, start, duration, more) {
  return { cat, name, ph: 'X', ts: start * 1000, dur: duration * 1000, pid: 1, tid: 1, ...more };
}

export function phase(name, start) {
  return { cat: 'build phase marker', name, ph: 'i', ts: start * 1000, pid: 1, tid: 1 };
}

/**
 * Returns the events of an action whose `parts`, by the names in `CATEGORIES`, follow each other. The action is on the
 * critical path unless `critical` is false.
 */
export function actionEvents(name, start, parts, { tid = 100, critical = true, out, ...args } = {}) {
  let at = start;
  const events = Object.entries(parts).map(([part, duration]) => {
    at += duration;
    return span(CATEGORIES[part] ?? 'general information', `the ${part}`, at - duration, duration, { tid });
  });
  events.push(span('action processing', name, start, at - start, { tid, out, args }));
  // Bazel 7 to 9 give their main thread here, and not the action's.
  const step = span('critical path component', `action '${name}'`, start, at - start, { tid: 0, args: { tid: 1 } });
  return critical ? [...events, step] : events;
}

export function profileText(events) {
  const lines = events.map((event) => `    ${JSON.stringify(event)}`).join(',\n');
  return `{"otherData":{"build_id":"b","tricky":["traceEvents\\"["]},"traceEvents":[\n${lines}\n  ]\n}`;
}

export const profileBlob = (events) => blob(gzipSync(profileText(events)));

/** Returns the event that names a profile, by its blob or its URI, and that may give the critical path as text. */
export function toolLogsEvent(profile, criticalPath) {
  const name = 'command.profile.gz';
  const file = typeof profile === 'string' ? { name, file: { case: 'uri', value: profile } } : fileIn(profile, name);
  const text = { name: 'critical path', file: { case: 'contents', value: Buffer.from(criticalPath ?? '') } };
  return bazelEvent('buildToolLogs', { log: criticalPath ? [text, file] : [file] });
}

/** Returns the events by which a build of this duration starts and ends. */
export function timedBuildEvents(durationMs, options = []) {
  return [
    bazelEvent('started', { command: 'build', buildToolVersion: '9.0.0', startTimeMillis: 1000n }),
    bazelEvent('optionsParsed', { cmdLine: options }),
    bazelEvent('finished', { exitCode: { code: 0 }, finishTimeMillis: BigInt(1000 + durationMs) }),
  ];
}
