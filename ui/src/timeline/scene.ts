import type { SpanData } from './span-data.ts';
import { findFirstAbove, pickPosition, type SpanLayout, type TrackLayout } from './span-layout.ts';
import type { TimeRange } from './time-range.ts';

/** All that decides what the chart shows where. Lengths are in CSS pixels. */
export interface Scene {
  readonly spans: SpanData;
  readonly layout: SpanLayout;
  readonly range: TimeRange;
  readonly laneHeight: number;
  /** A 1 for each span that matches the search, if there is one. */
  readonly matches: Uint8Array | undefined;
  /** The result of `countProminent`. */
  readonly prominentCounts: Uint32Array;
  readonly selected: number | undefined;
}

export const AXIS_HEIGHT = 24;
export const TRACK_HEADING_HEIGHT = 24;
const BOTTOM_MARGIN = 8;
/** A span may be thinner than a pixel, so the pointer finds one that is this near. */
const POINTER_REACH = 3;

type Rows = Pick<Scene, 'layout' | 'laneHeight'>;

/** Returns the top of a track's first lane, measured from the top of the scrolled content. */
export function getTrackTop({ layout, laneHeight }: Rows, track: number): number {
  const { firstLane } = layout.tracks[track] as TrackLayout;
  return AXIS_HEIGHT + (track + 1) * TRACK_HEADING_HEIGHT + firstLane * laneHeight;
}

export function getContentHeight({ layout, laneHeight }: Rows): number {
  return AXIS_HEIGHT + layout.tracks.length * TRACK_HEADING_HEIGHT + layout.laneCount * laneHeight + BOTTOM_MARGIN;
}

export function getSpanTop({ layout, laneHeight }: Rows, span: number): number {
  const lane = layout.lanes[span] as number;
  const track = layout.tracks.findLastIndex(({ firstLane }) => firstLane <= lane);
  return AXIS_HEIGHT + (track + 1) * TRACK_HEADING_HEIGHT + lane * laneHeight;
}

/** Returns the span at a point of the scrolled content, which is `width` wide. */
export function findSpanAt(scene: Scene, { x, y, width }: { x: number; y: number; width: number }): number | undefined {
  const { spans, layout, range, laneHeight, prominentCounts } = scene;
  const index = layout.tracks.findLastIndex((_, track) => getTrackTop(scene, track) <= y);
  const track = layout.tracks[index];
  if (!track) return undefined;
  const lane = track.firstLane + Math.floor((y - getTrackTop(scene, index)) / laneHeight);
  if (lane >= track.firstLane + track.laneCount) return undefined;
  const msPerPixel = (range.end - range.start) / width;
  const time = range.start + x * msPerPixel;
  const laneStart = layout.laneStarts[lane] as number;
  const laneEnd = layout.laneStarts[lane + 1] as number;
  const getStart = (position: number): number => spans.startMs[layout.byLane[position] as number] as number;
  for (const reach of [msPerPixel / 2, POINTER_REACH * msPerPixel]) {
    const first = findFirstAbove(layout.ends, time - reach, laneStart, laneEnd);
    let after = findFirstAbove(layout.ends, time + reach, first, laneEnd);
    if (after < laneEnd && getStart(after) <= time + reach) after++;
    if (after > first) return layout.byLane[pickPosition(prominentCounts, first, after)];
  }
  return undefined;
}
