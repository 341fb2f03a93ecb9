import { type UseQueryResult, useQuery } from '@tanstack/react-query';
import { fetchApiJson } from './api.ts';
import type { BlobAddress } from './urls.ts';
import type { MissingBlobsView } from './views.ts';

const MAX_BATCH_SIZE = 1000;
const STALE_AFTER_MS = 60_000;

interface Batch {
  readonly digests: string[];
  readonly missing: Promise<Set<string>>;
}

/** The batch that is still taking digests, for each instance. */
const openBatches = new Map<string, Batch>();

/** Returns whether a blob is missing from the CAS. The calls that one render makes share their requests. */
export async function isBlobMissing({ instance, digest }: BlobAddress): Promise<boolean> {
  const open = openBatches.get(instance);
  const batch = open && open.digests.length < MAX_BATCH_SIZE ? open : startBatch(instance);
  batch.digests.push(digest);
  return (await batch.missing).has(digest);
}

export function useIsBlobMissing({ instance, digest }: BlobAddress): UseQueryResult<boolean> {
  return useQuery({
    queryKey: ['missing', instance, digest],
    queryFn: () => isBlobMissing({ instance, digest }),
    staleTime: STALE_AFTER_MS,
    // Some stores renew a blob that is asked about, so an open page must not keep asking.
    refetchOnWindowFocus: false,
    refetchOnReconnect: false,
  });
}

function startBatch(instance: string): Batch {
  const digests: string[] = [];
  const send = async (): Promise<Set<string>> => {
    await new Promise((resolve) => setTimeout(resolve));
    if (openBatches.get(instance)?.digests === digests) openBatches.delete(instance);
    const init = { method: 'POST', body: digests.join('\n') };
    return new Set((await fetchApiJson<MissingBlobsView>('/blobs/missing', { instance }, init)).missing);
  };
  const batch = { digests, missing: send() };
  openBatches.set(instance, batch);
  return batch;
}
