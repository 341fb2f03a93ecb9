import { invalidArgument } from '../../lib/errors.ts';
import { HOUR } from '../../lib/units.ts';
import type { InstanceLookup } from '../../protocol/instances.ts';
import { LogStreamService } from '../../protocol/proto/logstream.ts';
import type { ByteStreamHandler } from '../../transport/grpc/bytestream-service.ts';
import { defineService, type RpcService } from '../../transport/grpc/service.ts';
import { formatLogName, parseLogName, parseLogParent } from './log-name.ts';
import { LOG_CHUNK_SIZE, type LogStreams } from './log-streams.ts';

/** Implements `LogStreamService`. An instance's `prefix` is prepended to the id of each stream created in it. */
export function createLogStreamService(instances: InstanceLookup<{ logs: LogStreams; prefix: string }>): RpcService {
  return defineService(LogStreamService, {
    async createLogStream(request) {
      const parent = parseLogParent(request.parent);
      const { logs, prefix } = instances(parent.instance);
      const [name] = await logs.create([parent], prefix);
      // Without its secret token, the write name becomes the read name.
      return name ? { name: formatLogName({ ...name, token: undefined }), writeResourceName: formatLogName(name) } : {};
    },
  });
}

const MAX_READER_WAIT = HOUR;

/** Handles the ByteStream calls whose resource name is a log stream's. */
export function createLogResources(instances: InstanceLookup<LogStreams>): ByteStreamHandler {
  return {
    read({ resourceName, readOffset, readLimit }, { signal, context }) {
      if (readLimit < 0n) throw invalidArgument('read_limit', `${readLimit} is negative`);
      const name = parseLogName(resourceName);
      // Charge the chunk that this call holds at a time against the server's memory limit.
      context.reserve(LOG_CHUNK_SIZE);
      return instances(name.instance).follow(name, {
        offset: Number(readOffset),
        limit: Number(readLimit) || undefined,
        signal,
      });
    },

    async write(first, rest) {
      const name = parseLogName(first.resourceName);
      const logs = instances(name.instance);
      // Check the name's secret token first. `logs.write` skips that for empty data, and `logs.finish` never does it.
      await logs.getStateForWriter(name);
      let position = Number(first.writeOffset);
      for (let next: IteratorResult<typeof first> = { value: first }; !next.done; next = await rest.next()) {
        const { writeOffset, data, finishWrite } = next.value;
        // BuildGrid ignores write offsets, so its clients may leave them all at 0.
        if (writeOffset !== 0n && Number(writeOffset) !== position) {
          throw invalidArgument('write_offset', `expected ${position}, got ${writeOffset}`);
        }
        await logs.write(name, position, data);
        position += data.length;
        if (finishWrite) {
          await logs.finish([name]);
          break;
        }
      }
      return (await logs.getStateForWriter(name)).length;
    },

    // As the LogStream protocol specifies, this blocks until the stream has a reader, so a writer can skip unread logs.
    async queryWriteStatus(resourceName, { signal, timeLeftMs }) {
      const name = parseLogName(resourceName);
      // Stop waiting shortly before the caller's deadline, so that the response still reaches it.
      const timeoutMs = Math.min(0.9 * timeLeftMs, MAX_READER_WAIT);
      const { length, finished } = await instances(name.instance).waitForReader(name, timeoutMs, signal);
      return { committedSize: length, complete: finished };
    },
  };
}
