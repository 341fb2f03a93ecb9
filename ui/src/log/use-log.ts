import { type UseQueryResult, useQuery } from '@tanstack/react-query';
import { useEffect } from 'react';
import { fetchApi, queryClient } from '../api.ts';
import type { QueryParams } from '../urls.ts';
import { TerminalScreen } from './screen.ts';

/** Of a log that is longer, only the end is read. */
const MAX_TAIL_BYTES = 2 * 1024 * 1024;
const POLL_INTERVAL_MS = 500;

export interface LogSource {
  /** A route that takes `offset` and `limit`. */
  readonly path: string;
  readonly params?: QueryParams;
  /** Where the part to show begins. */
  readonly start?: number;
  /** Where it ends by now. With none, it is asked again and again for more. */
  readonly size?: number;
}

export interface LoadedLog {
  readonly screen: TerminalScreen;
  readonly decoder: TextDecoder;
  readonly offset: number;
}

/** Reads a log as it grows, each byte once. */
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
      signal.throwIfAborted();
      log.screen.isTruncated ||= offset > log.offset;
      log.screen.write(log.decoder.decode(bytes, { stream: true }));
      return { ...log, offset: offset + bytes.byteLength };
    },
    refetchInterval: size === undefined && POLL_INTERVAL_MS,
    refetchOnWindowFocus: false,
    gcTime: 0,
  });
  const { data, isSuccess, refetch } = query;
  useEffect(() => {
    if (isSuccess && data.offset < (size ?? 0)) void refetch({ cancelRefetch: false });
  }, [data, isSuccess, size, refetch]);
  return query;
}
