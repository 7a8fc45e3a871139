// Formats a time as C's `strftime` does for httpd, for logs and server-side includes.

import strftime from 'strftime';

/** The library writes these for people. These are their meanings in the C locale. */
const C_FORMATS: Readonly<Record<string, string>> = {
  '%c': '%a %b %e %H:%M:%S %Y',
  '%x': '%m/%d/%y',
  '%X': '%H:%M:%S',
};

/** Such as `UTC` or `EST`. A zone that has no such name in American English gives one like `GMT+1`. */
function zoneAt(date: Date): string {
  return date.toLocaleTimeString('en-US', { timeZoneName: 'short' }).split(' ').at(-1) ?? '';
}

export function formatTime(format: string, time: number, zone: 'local' | 'GMT' = 'local'): string {
  const date = new Date(time);
  const plain = format.replace(/%./gs, (code) =>
    code === '%Z' ? (zone === 'GMT' ? zone : zoneAt(date)) : (C_FORMATS[code] ?? code),
  );
  return (zone === 'GMT' ? strftime.utc() : strftime)(plain, date);
}
