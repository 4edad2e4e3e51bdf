package bench;

interface IEcho {
    parcelable Sample {
        long number;
        String label;
        byte[] payload;
    }

    Sample echo(in Sample sample);
}
