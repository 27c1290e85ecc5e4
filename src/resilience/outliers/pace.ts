import { TICK_MS } from './ticker.js';

const WEIGHT_OF_LATEST = 1 / 16;
/** A reply counts as at most this many times the average, so that a hiccup barely moves it. */
const LARGEST_STEP = 3;
const PEAK_KEPT_A_TICK = 0.99;
const LEAST_STALL_TICKS = 1000 / TICK_MS;
const STALL_FACTOR = 2;

/** How long good replies take. */
export class Pace {
  /** A moving average. Absent before the first reply. */
  usualMs: number | undefined;
  /** The slowest recent reply. It fades only while there are replies to take its place. */
  peakTicks: number | undefined;
  #fadedAtTick = 0;

  observe(tookMs: number): void {
    const usualMs = this.usualMs ?? tookMs;
    const countedMs = Math.min(tookMs, LARGEST_STEP * Math.max(usualMs, 1));
    this.usualMs = usualMs + (countedMs - usualMs) * WEIGHT_OF_LATEST;
  }

  forgetPeak(): void {
    this.peakTicks = undefined;
  }

  observePeak(tookTicks: number, tick: number): void {
    const kept = tick === this.#fadedAtTick ? 1 : PEAK_KEPT_A_TICK;
    this.#fadedAtTick = tick;
    this.peakTicks = Math.max(tookTicks, (this.peakTicks ?? 0) * kept);
  }
}

/** The age at which a call has stalled. It follows the median member, so no slow member sets it. */
export function stallTicksOf(paces: readonly Pace[]): number {
  const peaks = paces.flatMap(({ peakTicks }) => peakTicks ?? []).sort((a, b) => a - b);
  return Math.max(LEAST_STALL_TICKS, STALL_FACTOR * (peaks[(peaks.length - 1) >> 1] ?? 0));
}
