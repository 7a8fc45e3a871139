/** The docroot's folder for our own files, and the ending of every name that we reserve. No URL may reach either. */
export const RESERVED_NAME = '.dispatchd';

/** Finds a segment of a path that ends as a reserved name or a compressed copy's does. */
export const RESERVED_ENDING = /\.dispatchd(?:-gzip|-br)?(?:\/|$)/i;
