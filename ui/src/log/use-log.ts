import { type UseQueryResult, useQuery } from '@tanstack/react-query';
import { useEffect } from 'react';
import { fetchApi, queryClient } from '../api.ts';
import type { QueryParams } from '../urls.ts';
import { TerminalScreen } from './screen.ts';

/** If more than this is unread, the reader skips ahead and fetches only the end of the log. */
const MAX_TAIL_BYTES = 2 * 1024 * 1024;
const POLL_INTERVAL_MS = 500;

export interface LogSource {
  /** An API route that accepts `offset` and `limit` parameters. */
  readonly path: string;
  readonly params?: QueryParams;
  /** The byte offset to start at. */
  readonly start?: number;
  /** The byte offset of the log's current end. If it is unknown, the route is polled for more data. */
  readonly size?: number;
}

export interface LoadedLog {
  readonly screen: TerminalScreen;
  readonly decoder: TextDecoder;
  /** The byte offset of the next read. */
  readonly offset: number;
}

/** Reads a log as it grows. Each fetch continues from the end of the last one, and feeds the same TerminalScreen. */
export function useLog({ path, params, start = 0, size }: LogSource): UseQueryResult<LoadedLog> {
  const queryKey = ['log', path, params, start];
  const query = useQuery({
    queryKey,
    async queryFn({ signal }): Promise<LoadedLog> {
      const log = queryClient.getQueryData<LoadedLog>(queryKey) ?? {
        screen: new TerminalScreen(),
        decoder: new TextDecoder(),
        offset: start,
      };
      const offset = Math.max(log.offset, (size ?? 0) - MAX_TAIL_BYTES);
      const limit = size === undefined ? MAX_TAIL_BYTES : Math.max(0, size - offset);
      const bytes = await (await fetchApi(path, { ...params, offset, limit }, { signal })).arrayBuffer();
      // An aborted fetch must not write to the shared screen, because its new offset would be discarded.
      signal.throwIfAborted();
      log.screen.isTruncated ||= offset > log.offset;
      log.screen.write(log.decoder.decode(bytes, { stream: true }));
      return { ...log, offset: offset + bytes.byteLength };
    },
    refetchInterval: size === undefined && POLL_INTERVAL_MS,
    refetchOnWindowFocus: false,
    // Drop the log from memory as soon as no component shows it.
    gcTime: 0,
  });
  const { data, isSuccess, refetch } = query;
  // A log of known size is not polled. Instead, it is fetched again whenever `size` is beyond what has been read.
  useEffect(() => {
    if (isSuccess && data.offset < (size ?? 0)) void refetch({ cancelRefetch: false });
  }, [data, isSuccess, size, refetch]);
  return query;
}
