import { invalidArgument } from '../../lib/errors.ts';
import { HOUR } from '../../lib/units.ts';
import type { Instances } from '../../protocol/instances.ts';
import { LogStreamService } from '../../protocol/proto/logstream.ts';
import type { Resources } from '../../transport/grpc/bytestream-service.ts';
import { defineService, type Service } from '../../transport/grpc/service.ts';
import { formatLogName, parseLogName, parseLogParent } from './log-name.ts';
import { LOG_CHUNK, type Logs } from './logs.ts';

/** `prefix` goes in front of each id. */
export function logStreamService(instances: Instances<{ logs: Logs; prefix: string }>): Service {
  return defineService(LogStreamService, {
    async createLogStream(request) {
      const parent = parseLogParent(request.parent);
      const { logs, prefix } = instances(parent.instance);
      const [name] = await logs.create([parent], prefix);
      return name ? { name: formatLogName({ ...name, token: undefined }), writeResourceName: formatLogName(name) } : {};
    },
  });
}

const LONGEST_WAIT_FOR_READER = HOUR;

/** ByteStream, for the names of log streams. */
export function logResources(instances: Instances<Logs>): Resources {
  return {
    read({ resourceName, readOffset, readLimit }, { signal, visit }) {
      if (readLimit < 0n) throw invalidArgument('read_limit', `${readLimit} is negative`);
      const name = parseLogName(resourceName);
      visit.reserve(LOG_CHUNK);
      return instances(name.instance).follow(name, {
        offset: Number(readOffset),
        limit: Number(readLimit) || undefined,
        signal,
      });
    },

    async write(first, rest) {
      const name = parseLogName(first.resourceName);
      const logs = instances(name.instance);
      await logs.stateForWriter(name);
      let at = Number(first.writeOffset);
      for (let next: IteratorResult<typeof first> = { value: first }; !next.done; next = await rest.next()) {
        const { writeOffset, data, finishWrite } = next.value;
        // BuildGrid reads no offsets, so its clients may leave them all at 0.
        if (writeOffset !== 0n && Number(writeOffset) !== at) {
          throw invalidArgument('write_offset', `expected ${at}, got ${writeOffset}`);
        }
        await logs.write(name, at, data);
        at += data.length;
        if (finishWrite) {
          await logs.finish([name]);
          break;
        }
      }
      return (await logs.stateForWriter(name)).length;
    },

    async status(resourceName, { signal, timeLeft }) {
      const name = parseLogName(resourceName);
      // It answers a little before the caller would give up.
      const timeoutMs = Math.min(0.9 * timeLeft, LONGEST_WAIT_FOR_READER);
      const { length, finished } = await instances(name.instance).awaitReader(name, timeoutMs, signal);
      return { committedSize: length, complete: finished };
    },
  };
}
