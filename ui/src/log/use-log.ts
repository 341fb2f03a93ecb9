import { type UseQueryResult, useQuery } from '@tanstack/react-query';
import { useEffect } from 'react';
import type { Params } from '../addresses.ts';
import { queries, request } from '../api.ts';
import { Screen } from './screen.ts';

/** Of a log that is longer, only the end is read. */
const TAIL = 2 * 1024 * 1024;
const POLL_INTERVAL = 500;

export interface LogSource {
  /** A route that takes `offset` and `limit`. */
  readonly path: string;
  readonly params?: Params;
  /** Where the part to show begins. */
  readonly start?: number;
  /** Where it ends by now. With none, it is asked again and again for more. */
  readonly size?: number;
}

export interface Log {
  readonly screen: Screen;
  readonly decoder: TextDecoder;
  readonly offset: number;
}

/** Reads a log as it grows, each byte once. */
export function useLog({ path, params, start = 0, size }: LogSource): UseQueryResult<Log> {
  const queryKey = ['log', path, params, start];
  const query = useQuery({
    queryKey,
    async queryFn({ signal }): Promise<Log> {
      const log = queries.getQueryData<Log>(queryKey) ?? {
        screen: new Screen(),
        decoder: new TextDecoder(),
        offset: start,
      };
      const offset = Math.max(log.offset, (size ?? 0) - TAIL);
      const limit = size === undefined ? TAIL : Math.max(0, size - offset);
      const bytes = await (await request(path, { ...params, offset, limit }, { signal })).arrayBuffer();
      signal.throwIfAborted();
      log.screen.isCut ||= offset > log.offset;
      log.screen.write(log.decoder.decode(bytes, { stream: true }));
      return { ...log, offset: offset + bytes.byteLength };
    },
    refetchInterval: size === undefined && POLL_INTERVAL,
    refetchOnWindowFocus: false,
    gcTime: 0,
  });
  const { data, isSuccess, refetch } = query;
  useEffect(() => {
    if (isSuccess && data.offset < (size ?? 0)) void refetch({ cancelRefetch: false });
  }, [data, isSuccess, size, refetch]);
  return query;
}
