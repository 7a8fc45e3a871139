// Formats a time as C's `strftime` does for httpd, for logs and server-side includes.

import strftime from 'strftime';
import { memoizeNumber } from '../base/memo.ts';

/** The library writes these for people. These are their meanings in the C locale. */
const C_FORMATS: Readonly<Record<string, string>> = {
  '%c': '%a %b %e %H:%M:%S %Y',
  '%x': '%m/%d/%y',
  '%X': '%H:%M:%S',
};

/**
 * Such as `UTC` or `EST`. A zone that has no such name in American English gives one like `GMT+1`. Finding it out is slow,
 * and each page that shows a date asks.
 */
const zoneAtMinute = memoizeNumber(
  256,
  (minute) => new Date(minute * 60_000).toLocaleTimeString('en-US', { timeZoneName: 'short' }).split(' ').at(-1) ?? '',
);

export function formatTime(format: string, time: number, zone: 'local' | 'GMT' = 'local'): string {
  const date = new Date(time);
  const plain = format.replace(/%./gs, (code) =>
    code === '%Z' ? (zone === 'GMT' ? zone : zoneAtMinute(Math.floor(time / 60_000))) : (C_FORMATS[code] ?? code),
  );
  return (zone === 'GMT' ? strftime.utc() : strftime)(plain, date);
}
