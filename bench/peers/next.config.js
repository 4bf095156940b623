export default {
  compress: false,
  generateEtags: false,
  poweredByHeader: false,
  turbopack: { root: import.meta.dirname },
};
