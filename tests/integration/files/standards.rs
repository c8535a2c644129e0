//! Formats that have rules of their own.

use super::{Folder, assert_quiet};

#[test]
fn a_standard_names_and_types_the_columns() {
    let notes = "# made by us, with care\n".repeat(3000);
    let feature =
        "1\tlab\tgene\t10\t90\t.\t+\t.\tid \"a,b\"; n \"c\";\n1\tlab\tCDS\t20\t50\t0.5\t-\t2\tx\n";
    let features =
        "1,lab,gene,10,90,,+,,\"id \"\"a,b\"\"; n \"\"c\"\";\"\n1,lab,CDS,20,50,0.5,-,2,x\n";
    let calls =
        "##fileformat=VCFv4.3\n##X=<a,b,\"c>\n#CHROM\tPOS\tID\tREF\tALT\tQUAL\tFILTER\tINFO";
    for (name, contents, rows) in [
        ("t.gtf", format!("{notes}{feature}"), format!("seqname,source,feature,start,end,score,strand,frame,attribute\n{features}")),
        ("t.GFF3", format!("{feature}###\n##FASTA\n>1\nACGT\n"), format!("seqid,source,type,start,end,score,strand,phase,attributes\n{features}")),
        ("t.vcf", format!("{calls}\n"), "chrom,pos,id,ref,alt,qual,filter,info\n".into()),
        (
            "calls.txt",
            format!("{calls}\tFORMAT\tKim\n2\t7\t.\tA\tG,T\t9\t.\tD=1;E=2\tGT\t1\n"),
            "chrom,pos,id,ref,alt,qual,filter,info,format,kim\n2,7,.,A,\"G,T\",9.0,.,D=1;E=2,GT,1\n".into(),
        ),
        ("t.bed", "chr\tfrom\tto\n1\t9\t10\n".into(), "chr,from,to\n1,9,10\n".into()),
        ("t.bed", "#chrom\tchromStart\tchromEnd\tgene\n1\t9\t10\tA\n".into(), "chrom,start,end,gene\n1,9,10,A\n".into()),
        ("t.bed", format!("{notes}1 9 10\n"), "chrom,start,end\n1,9,10\n".into()),
        ("t.bed", "1\t9\t10\t100,200\t.\n1\t9\t10\t7\t5\n".into(), "chrom,start,end,name,score\n1,9,10,\"100,200\",\n1,9,10,7,5\n".into()),
    ] {
        assert_quiet(Folder::with(name, contents).query(name, &[], "FROM t"), &rows);
    }
    let outcome = Folder::with("t.vcf", "BEGIN:VCARD\n").query("t.vcf", &[], "FROM t");
    assert!(outcome.errors.contains("8 tab-separated cells of VCF"), "{}", outcome.errors);
}

#[test]
fn sparks_timestamps_reach_the_year_9999() {
    use datafusion::parquet::data_type::{Int96, Int96Type};
    use datafusion::parquet::file::writer::SerializedFileWriter;
    use datafusion::parquet::schema::parser::parse_message_type;

    let schema = parse_message_type("message spark { required int96 valid_to; }").unwrap();
    let mut bytes = vec![];
    let mut writer =
        SerializedFileWriter::new(&mut bytes, schema.into(), Default::default()).unwrap();
    let mut group = writer.next_row_group().unwrap();
    let mut column = group.next_column().unwrap().unwrap();
    let last_julian_day = Int96::from(vec![0, 0, 5_373_484]);
    column.typed::<Int96Type>().write_batch(&[last_julian_day], None, None).unwrap();
    column.close().unwrap();
    group.close().unwrap();
    writer.close().unwrap();

    // Subfolders of uneven depth take our own reader.
    let folder = Folder::with("t.parquet", &bytes);
    folder.write("uneven/a=1/t.parquet", &bytes);
    folder.write("uneven/t.parquet", &bytes);
    let script = "CREATE EXTERNAL TABLE e STORED AS PARQUET LOCATION 't.parquet'; \
        FROM e; FROM 't.parquet'; SELECT DISTINCT valid_to FROM 'uneven'";
    assert_quiet(folder.run(&["-c", script]), &"valid_to\n9999-12-31T00:00:00\n".repeat(3));
}
