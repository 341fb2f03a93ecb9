import { timestampFromMs } from '@bufbuild/protobuf/wkt';

/** The `ExecutedActionMetadata` of a worker whose clock is years behind the server's. */
export function workerTimes(fetchMs, runMs, uploadMs) {
  const at = (ms) => timestampFromMs(1e12 + ms);
  return {
    inputFetchStartTimestamp: at(0),
    inputFetchCompletedTimestamp: at(fetchMs),
    executionStartTimestamp: at(fetchMs),
    executionCompletedTimestamp: at(fetchMs + runMs),
    outputUploadStartTimestamp: at(fetchMs + runMs),
    outputUploadCompletedTimestamp: at(fetchMs + runMs + uploadMs),
  };
}
